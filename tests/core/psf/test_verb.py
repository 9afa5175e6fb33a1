import dask
import numpy as np
import pytest

import sarflow as sf
from bistatic import GRID, SCENE, image, tracks
from physics import band, error_db, line, noise, point_history


def test_each_pair_carries_its_geometry():
    pairs = image(baselines=(60, 280), squint_deg=-12)
    tx, receivers = (track.mean(axis=-2) for track in tracks((60, 280), -12))
    angles = np.degrees(np.arccos(receivers @ tx / np.linalg.norm(receivers, axis=1) / 650))
    np.testing.assert_allclose(pairs["baseline"], [60, 280])
    np.testing.assert_allclose(pairs["bistatic_angle_deg"], angles, atol=1e-6)
    np.testing.assert_allclose(pairs["squint_deg"], [-12, -12], atol=1e-6)


def test_a_multistatic_fmcw_collection_focuses_to_one_image_a_pair():
    echoes = sf.simulate([(3, -4, 0)], "bistatic-x-fmcw", pulses=32, prf=125, geometry={"baseline": [60, 150, 280]})
    pairs = sf.focus(echoes, grid=GRID).compute()
    assert pairs["image"].sizes == {"channel": 3, "y": 101, "x": 101}
    np.testing.assert_allclose(pairs["baseline"], [60, 150, 280])
    assert abs(pairs["image"].sel(x=3, y=-4, method="nearest")).min() > 0.85


def test_pairs_combine_coherently_or_not():
    pairs = image(SCENE, baselines=(60, 280))
    pixels = pairs["image"].values
    np.testing.assert_allclose(sf.combine(pairs, coherent=True)["image"], pixels.mean(axis=0), atol=1e-6)
    np.testing.assert_allclose(sf.combine(pairs)["image"], np.sqrt(np.mean(abs(pixels) ** 2, axis=0)), atol=1e-6)
    with pytest.raises(sf.SarflowError, match="several channels"):
        sf.combine(pairs.isel(channel=0))


def test_spectral_is_linear_lazy_and_independent_of_chunks(monkeypatch):
    monkeypatch.setattr("sarflow._core.psf.tiling._MOST_PITCH", 5)
    first, second = image(SCENE[:2]), image(SCENE[2:], clutter=0.01)
    with dask.config.set(scheduler=lambda *arguments, **options: pytest.fail("computed")):
        whole = sf.regularize(first.assign(image=first["image"] + second["image"]))["image"]
    monkeypatch.setattr("sarflow._core.psf.tiling._CHUNK", 37)
    parts = [sf.regularize(each.chunk(x=30, y=50))["image"] for each in (first, second)]
    assert parts[0].data.npartitions == 9
    assert error_db(sum(parts).values, whole.values) < -100


def test_the_loss_of_resolution_is_what_is_measured():
    before = image(baselines=(250,), squint_deg=0)
    after = sf.regularize(before).compute()
    widths = [np.prod(list(sf.metrics.point_target(each, extent=3).width.values())) ** 0.5 for each in (before, after)]
    assert float(after["resolution_loss"]) == pytest.approx(widths[1] / widths[0], rel=0.02)


def test_the_monostatic_reference_keeps_its_own_shape():
    tx, frequency = line((-15, -650, 0), (15, -650, 0), 128), band(10e9, 200e6, 96)
    echoes = sf.from_phase_history(point_history((0, 0, 0), frequency, tx), frequency, tx)
    before = sf.focus(echoes, grid=sf.Grid.cartesian((-10, 10), (-10, 10), 0.2)).compute()
    ratio = sf.metrics.psf_shape(before).anisotropy
    assert sf.metrics.psf_shape(sf.regularize(before)).anisotropy == pytest.approx(ratio, rel=0.02)
    assert sf.metrics.psf_shape(sf.regularize(before, reference="round")).anisotropy < 1.02 < 2 < ratio


def test_a_strip_under_a_moving_beam():
    tx, frequency = line((-40, -400, 0), (40, -400, 0), 256), band(10e9, 200e6, 96)
    pointing = {"boresight": (0, 1, 0), "beamwidth_deg": 1.2}
    echoes = sf.from_phase_history(noise((256, 96)), frequency, tx, **pointing)
    points = np.array([(-22.0, 3, 0), (20, -4, 0)])
    gains = sf.plugin.Beam.of(echoes).gain(points).T[..., None]
    signal = sum(gain * point_history(point, frequency, tx) for point, gain in zip(points, gains, strict=True))
    before = sf.focus(
        sf.from_phase_history(signal, frequency, tx, **pointing), grid=sf.Grid.cartesian((-30, 30), (-15, 15), 0.3)
    )
    after = sf.regularize(before).compute()
    for x, y, _ in points:
        assert sf.metrics.psf_shape(after, near={"x": x, "y": y}).anisotropy < 1.06


@pytest.mark.parametrize("middle", [4, 5])
def test_a_tile_at_the_dim_edge_of_a_spotlight_keeps_its_peaks(middle):
    frequency, track = band(10e9, 400e6, 160), line((-4, -100, 60), (4, -100, 60), 256)
    ranges = np.linalg.norm(track, axis=1)
    signal = point_history((0, 0, 0), frequency, track, track, ranges)
    echoes = sf.from_phase_history(signal, frequency, track, reference_range=ranges)
    echoes = echoes.assign(boresight=(("pulse", "xyz"), -track / ranges[:, None])).assign_attrs(beamwidth_deg=2.6)
    focused = sf.focus(echoes, "backprojection", sf.Grid.cartesian((middle - 8, middle + 8), (-6, 6), 0.1)).compute()
    assert float(abs(sf.regularize(focused)["image"]).max()) == pytest.approx(1, abs=0.03)


def test_a_reference_that_cannot_be_reached_is_warned_of():
    with pytest.warns(sf.SarflowWarning, match="finer than this image's spectrum allows"):
        assert sf.regularize(image(), reference=0.5)["resolution"] > 1


def test_coarse_pixels_are_warned_of():
    with pytest.warns(sf.SarflowWarning, match="too coarse"):
        sf.regularize(image(grid=sf.Grid.cartesian((-20, 20), (-20, 20), 2)))


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: sf.regularize(sf.from_image(noise((32, 32)))), "geometry, which this image lacks"),
        (lambda: sf.regularize(image().drop_vars("rx_position")), "geometry, which this image lacks"),
        (lambda: sf.regularize(sf.regularize(image())), "regularized already"),
        (lambda: sf.regularize(image(), reference="circle"), "Unknown reference"),
        (lambda: sf.regularize(image(), reference=-1), "width"),
        (lambda: sf.regularize(image(), reference=np.eye(9)), "coordinates"),
    ],
)
def test_bad_input_is_named(attempt, cause):
    with pytest.raises(sf.SarflowError, match=cause):
        attempt()
