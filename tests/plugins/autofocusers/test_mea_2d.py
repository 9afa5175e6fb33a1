import dask
import numpy as np
import pytest

import sarflow as sf
from physics import C, error_db, point_history
from sarflow_plugins.autofocusers.mea_2d.table import Table, fixed_entropy, normalised_entropy
from scanning import FREQUENCY, GRID, invented_db, levels_db, pearson, scan, targets


def refocus(echoes, **options):
    return sf.autofocus(echoes, "mea-2d", grid=GRID, **options).compute()


def test_imaging_is_the_matched_filter_with_the_beam_inside():
    echoes = scan(targets(0), 0)
    points = GRID.points()[::16, ::15].reshape(-1, 3)
    gains, signal = sf.plugin.Beam.of(echoes).gain(points), echoes["signal"].values
    columns = [
        gain[:, None] * point_history(x, FREQUENCY, echoes["tx_position"].values)
        for x, gain in zip(points, gains.T, strict=True)
    ]
    expected = np.array([np.vdot(column, signal) for column in columns]) / signal.size
    assert error_db(sf.focus(echoes, grid=GRID)["image"].values[::16, ::15].ravel(), expected) < -60


@pytest.mark.parametrize(("sigma", "level_db", "correlation"), [(0.05, 2, 0.9), (0.447, 3, 0.85)])
@pytest.mark.parametrize("seed", range(5, 11))
def test_every_target_comes_back_and_none_is_invented(seed, sigma, level_db, correlation):
    scene, geometry = targets(seed), {"height": 10.0 * (seed % 2), "step": 0.004 + 0.02 * (seed % 3)}
    reference = sf.focus(scan(scene, 0, seed, **geometry), grid=GRID).compute()
    result = refocus(scan(scene, sigma, seed, **geometry))
    assert abs(levels_db(result, reference, scene)).max() < level_db
    assert pearson(result, reference) > correlation
    assert invented_db(result, reference, scene) < -6
    assert bool(result["range_offset"].any()) == (sigma > 0.1)


@pytest.mark.filterwarnings("ignore:Autofocus could estimate nothing")
def test_two_dimensions_beat_one():
    scene = targets(0)
    reference, echoes = sf.focus(scan(scene, 0), grid=GRID).compute(), scan(scene, 0.05)
    one, two = sf.autofocus(echoes, grid=GRID).compute(), refocus(echoes)
    assert pearson(two, reference) > pearson(one, reference)
    assert levels_db(two, reference, scene).min() > levels_db(one, reference, scene).min() + 3


@pytest.mark.parametrize("seed", [0, 2])
def test_one_dimension_is_enough_for_one_target_a_beam(seed):
    scene = [(90.0, -5.0, 1.0), (100.0, 0.0, 0.5), (110.0, 5.0, 0.25)]
    reference = sf.focus(scan(scene, 0, seed), grid=GRID).compute()
    assert abs(levels_db(sf.autofocus(scan(scene, 0.0005, seed), grid=GRID).compute(), reference, scene)).max() < 1


def test_the_table_is_what_corrects_the_image():
    echoes = scan(targets(1), 0.02)
    result = refocus(echoes, restore=False, align=False)
    assert result["phase_error"].dims == ("pulse", "bearing")
    for row in (30, 45, 90):
        corrected = echoes.assign(
            signal=echoes["signal"] * np.exp(-1j * result["phase_error"][:, row].drop_vars("bearing"))
        )
        assert error_db(result["image"].values[row], sf.focus(corrected, grid=GRID)["image"].values[row]) < -70
    np.testing.assert_allclose(np.diff(result["phase_error"], 2, axis=1), 0, atol=1e-8)


def test_alignment_measures_the_motion_along_the_beam():
    echoes = scan([(100.0, 0.0, 1.0)], 0)
    moved = np.random.default_rng(0).normal(0, 0.4, 96)
    result = refocus(echoes.assign(signal=echoes["signal"] * np.exp(-4j * np.pi * np.outer(moved, FREQUENCY) / C)))
    lit = abs(echoes["boresight"].values[:, 1]) < np.radians(1.1)
    assert np.std((result["range_offset"].values - moved)[lit]) < 0.03


def test_the_published_cost_erases_targets_and_a_fixed_normaliser_does_not():
    scene = [(90.0, -5.0, 1.0), (100.0, 0.0, 0.6), (110.0, 5.0, 0.5)]
    reference, echoes = sf.focus(scan(scene, 0), grid=GRID).compute(), scan(scene, 0.0005)
    assert levels_db(refocus(echoes, table="published", iterations=100), reference, scene).min() < -10
    assert abs(levels_db(refocus(echoes, table="free"), reference, scene)).max() < 2


@pytest.mark.parametrize("published", [True, False])
def test_the_gradient_agrees_with_finite_differences(published):
    echoes = scan(targets(0), 0.001)
    table = Table(sf.operator(echoes, grid=GRID).parts_in_memory(echoes["signal"].values))
    phase, direction = np.random.default_rng(0).normal(size=(2, 96, 129))
    cost = normalised_entropy if published else fixed_entropy(table.image(phase))
    ahead, behind = (table.cost_and_gradient(phase + step * direction, cost)[0] for step in (0.01, -0.01))
    assert np.sum(table.cost_and_gradient(phase, cost)[1] * direction) == pytest.approx(
        (ahead - behind) / 0.02, rel=0.01
    )


@pytest.mark.parametrize("scale", [0, 1])
def test_noise_alone_is_left_as_it_was(scale):
    echoes = scan([], 0.05)
    echoes["signal"] = scale * echoes["signal"]
    with pytest.warns(sf.SarflowWarning, match="could estimate nothing"):
        result = refocus(echoes)
    np.testing.assert_allclose(result["image"], sf.focus(echoes, grid=GRID)["image"], atol=1e-6)


def test_the_catalog_system_with_motion_during_its_sweeps():
    scene = [(280.0, 1.0, 1.0), (300.0, 1.6, 0.5), (320.0, 0.5, 0.7)]
    points = [(r * np.cos(np.radians(b)), r * np.sin(np.radians(b)), 0, a) for r, b, a in scene]
    reference = sf.focus(sf.simulate(points, "forward-w", snr_db=5)).compute()
    echoes = sf.simulate(points, "forward-w", snr_db=5, motion_error={"model": "random", "rms": 0.447, "axes": "xyz"})
    with dask.config.set(scheduler=lambda *arguments, **options: pytest.fail("computed")):
        result = sf.autofocus(echoes, "mea-2d")
    assert abs(levels_db(result.compute(), reference, scene)).max() < 3


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda echoes: refocus(echoes.drop_vars("boresight")), "antenna pointing, which is missing.*boresight"),
        (lambda echoes: sf.autofocus(sf.focus(echoes, grid=GRID), "mea-2d"), "each sweep's own echo"),
        (lambda echoes: sf.recover(sf.compress(echoes), autofocus="mea-2d"), "each sweep's own echo"),
        (lambda echoes: sf.autofocus(echoes, "mea-2d", grid=sf.Grid.cartesian((80, 90), (0, 9), 1)), "Grid.polar"),
    ],
)
def test_what_is_missing_is_named(attempt, cause):
    with pytest.raises(sf.SarflowError, match=cause):
        attempt(scan(targets(0), 0))
