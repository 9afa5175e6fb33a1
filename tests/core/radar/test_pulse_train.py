import numpy as np
import pytest

import sarflow as sf
from physics import error_db, noise
from sarflow.plugin import PulseTimes, default_grid

NANOSECONDS = np.arange(48) * 4_000_000
DATES = np.datetime64("2024-05-01T09:30") + NANOSECONDS.astype("m8[ns]")
FORMS = {
    "dates": (DATES, {}),
    "text": (DATES.astype(str), {}),
    "durations": (NANOSECONDS.astype("m8[ns]"), {}),
    "milliseconds": (NANOSECONDS // 10**6, {"units": "ms"}),
    "hours since": (9.5 + NANOSECONDS / 3.6e12, {"units": "hours since 2024-05-01 00:00:00 UTC"}),
    "nanoseconds since": (DATES.astype("i8"), {"units": "nanoseconds since 1970-01-01"}),
}


@pytest.fixture
def echoes():
    return sf.from_pulses(noise((48, 160)), 9.6e9, 1e14, 1e-6, 1.2e8, 250, 2900, speed=100, doppler_centroid=300)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_time_gives_the_same_image_and_grid(echoes, form):
    timed = echoes.assign_coords(time=("pulse", *FORMS[form]))
    np.testing.assert_allclose(PulseTimes.of(timed).seconds, NANOSECONDS / 1e9, atol=1e-9)
    assert error_db(sf.focus(timed)["image"].values, sf.focus(echoes)["image"].values) < -80
    np.testing.assert_allclose(default_grid(timed).coords["x"], default_grid(echoes).coords["x"])


@pytest.mark.parametrize("form", ["dates", "hours since"])
def test_dates_reach_a_cphd(echoes, form, tmp_path):
    sf.save(echoes.assign_coords(time=("pulse", *FORMS[form])), tmp_path / "a.cphd", geo_origin=(48, 11, 500))
    opened = sf.open(tmp_path / "a.cphd")
    np.testing.assert_allclose(opened["time"], NANOSECONDS / 1e9, atol=1e-9)
    assert opened.attrs["collection"]["start"].startswith("2024-05-01T09:30:00")


def test_unknown_units_are_refused(echoes):
    with pytest.raises(sf.SarflowError, match="units 'ticks'"):
        sf.focus(echoes.assign_coords(time=("pulse", NANOSECONDS, {"units": "ticks"})))
