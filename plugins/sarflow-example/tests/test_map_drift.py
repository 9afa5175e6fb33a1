from importlib import metadata

import numpy as np
import pytest

import sarflow as sf
from sarflow.testing import checks

GRID = sf.Grid.cartesian((-16, 16), (-8, 8), 0.4)
PLACE = np.linspace(-1, 1, 96)


@pytest.mark.parametrize("check", checks("map-drift"))
def test_conformance(check):
    check()


def echoes(error, squint_deg=0, seed=0):
    """A spotlight collection of twenty points, in noise as strong as they are."""
    points = np.random.default_rng(seed).uniform((-8, -6, 0, 0.3), (8, 6, 0, 1), (20, 4))
    system = {
        "sensor": {"name": "stepped-frequency", "start_frequency": 9.45e9, "frequency_step": 5e6, "samples": 60},
        "geometry": {"name": "linear", "mode": "spotlight", "speed": 65, "range": 1000, "squint_deg": squint_deg},
        "prf": 200,
        "pulses": len(PLACE),
    }
    return sf.simulate(points, system, grid=GRID, phase_error=error, snr_db=0, seed=seed)


@pytest.mark.parametrize(
    ("coefficients", "squint_deg"),
    [([0, 0, -20], 0), ([0, 0, 10], 35), ([0, 0, 6, -4], 0), ([0, 0, 6, 3, -2], 0)],
)
def test_a_polynomial_error_is_found(coefficients, squint_deg):
    error = np.polynomial.legendre.legval(PLACE, coefficients)
    result = sf.autofocus(echoes(error, squint_deg), "map-drift", order=len(coefficients) - 1)
    # Even the linear terms agree, so the scene has not moved.
    assert np.std(result["phase_error"].values - error) < 0.2


def test_a_sharp_scene_is_left_alone():
    with pytest.warns(sf.SarflowWarning, match="could estimate nothing"):
        assert not sf.autofocus(echoes(0 * PLACE), "map-drift")["phase_error"].values.any()


def test_an_error_over_the_doppler_bins_of_an_image_is_found():
    scene = np.random.default_rng(0).normal(size=(96, 64)) ** 5
    error = 12 * PLACE**2
    blurred = np.fft.ifft(np.fft.fft(scene, axis=0) * np.fft.ifftshift(np.exp(1j * error))[:, None], axis=0)
    assert sf.metrics.phase_residual(sf.autofocus(sf.from_image(blurred), "map-drift"), error) < 0.1


def test_an_aperture_too_short_for_its_looks_is_left_alone():
    image = sf.from_image(np.eye(8, dtype=complex))
    assert not sf.autofocus(image, "map-drift", order=8, require_evidence=False)["phase_error"].values.any()


def test_a_recipe_runs_it_and_the_history_names_this_package(tmp_path):
    sf.save(echoes(10 * PLACE**2), tmp_path / "raw.zarr")
    (tmp_path / "recipe.yaml").write_text(
        'steps:\n- autofocus: {method: map-drift, order: 3}\noutputs: ["{stem}.zarr"]'
    )
    (command,) = metadata.entry_points(group="console_scripts", name="sarflow")
    with pytest.raises(SystemExit, match="0"):
        command.load()(["run", f"{tmp_path}/recipe.yaml", f"{tmp_path}/raw.zarr", "--out", f"{tmp_path}/out"])
    result = sf.open(tmp_path / "out/raw.zarr")
    step = result.attrs["history"][-1]
    assert (step["plugin"], step["package"], step["options"]["order"]) == ("map-drift", "sarflow-example", 3)
    assert sf.metrics.phase_residual(result, 10 * PLACE**2) < 0.2
