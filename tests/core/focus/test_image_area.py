import dask.array as da
import numpy as np
import pytest
import xarray as xr

import sarflow as sf
from physics import band, half_path, line, point_history
from sarflow._core.focus.image_area import without_outer_tiles
from sarflow.plugin import default_grid


def echoes_with(**area):
    frequency, tx = band(9.6e9, 2e8, 32), line((-30, -3000, 1500), (30, -3000, 1500), 32)
    reference = half_path(np.zeros(3), tx)
    signal = point_history(np.zeros(3), frequency, tx, None, reference)
    return sf.from_phase_history(signal, frequency, tx, None, reference).assign_attrs(image_area=area)


@pytest.mark.parametrize("seed", range(4))
def test_tiles_outside_the_area_are_never_computed_and_those_within_are_kept(seed):
    angle, grid = np.random.default_rng(seed).uniform(0.5, 1) + seed, sf.Grid.cartesian((-300, 299), (-300, 299), 1)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    corners = np.random.default_rng(seed).permutation([[-280, -40], [-280, 40], [280, 40], [280, -40]]) @ turn
    echoes, computed = xr.Dataset(attrs={"image_area": {"x": [0, 1], "y": [0, 1], "corners": corners.tolist()}}), []
    pixels = da.ones((600, 600), chunks=50).map_blocks(lambda tile: computed.append(1) or tile, meta=np.empty((0, 0)))
    kept = without_outer_tiles(pixels, grid, echoes).compute(scheduler="sync")
    beyond = (np.abs(grid.points()[..., :2] @ turn.T) - [280, 40]).max(axis=-1)
    assert kept[beyond < 30].all()
    assert not kept[beyond > 32 + 71].any()
    assert len(computed) == kept.sum() / 50**2
    echoes.attrs["image_area"]["x"] = [-300, 300]
    assert without_outer_tiles(pixels, grid, echoes) is pixels


def test_a_cut_is_announced_only_where_the_default_limits_are_used():
    echoes = echoes_with(x=[-5, 5], y=[-5, 5], corners=[[-9, 0], [0, 5], [5, 0], [0, -5]])
    with pytest.warns(sf.SarflowWarning, match="x from -5 to 5 m.*from -9 to 5 m"):
        default_grid(echoes)
    assert default_grid(echoes, x=(-2, 2)).coords["x"].max() <= 2


def test_damaged_corners_are_refused():
    with pytest.raises(sf.SarflowError, match="corners of image_area"):
        sf.focus(echoes_with(x=[-5, 5], y=[-5, 5], corners=[1, 2, 3]))
