"""Small datasets to save, open and draw."""

import dask.array as da
import numpy as np
import xarray as xr


def noise(shape, seed=0):
    rng = np.random.default_rng(seed)
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)).astype(np.complex64)


def image_of(pixels, dims=("y", "x"), **coords):
    coords = {name: 0.5 * np.arange(size) for name, size in zip(dims[-2:], pixels.shape[-2:], strict=True)} | coords
    history = [{"step": "focus", "options": {"window": None, "grid": {"x": [0, 1.5]}}}]
    return xr.Dataset(
        {"image": (dims, pixels), "tx_position": (("pulse", "xyz"), np.arange(12.0).reshape(4, 3))},
        coords,
        {"sarflow_format": 1, "sarflow_kind": "image", "window": "none", "history": history},
    )


def lazy_image(seed=0):
    return image_of(da.from_array(noise((12, 10), seed), chunks=(5, 4)))


def failing_image(error=None):
    """An image whose computation fails in one chunk, while the others are being written."""

    def fail(block, block_id=None):
        if block_id == (1, 1):
            raise error or ZeroDivisionError("the computation ran")
        return block

    pixels = lazy_image(seed=9).image.data
    return image_of(pixels.map_blocks(fail, meta=pixels._meta))
