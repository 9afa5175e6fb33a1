"""The dual-tree complex wavelet transform of an image, and bivariate shrinkage in it. Importing this imports numba."""

from sarflow_plugins.recoverers.wavelets.shrinkage import denoise
from sarflow_plugins.recoverers.wavelets.transform import Pyramid, forward, inverse

__all__ = ["Pyramid", "denoise", "forward", "inverse"]
