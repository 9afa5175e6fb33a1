"""The dual-tree complex wavelet transform of an image, and bivariate shrinkage in it. Importing this imports numba."""
