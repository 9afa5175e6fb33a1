import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import sarflow as sf
from sarflow.plugin import LocalFrame

PLACES = st.tuples(st.floats(-90, 90), st.floats(-180, 180), st.floats(-500, 9000))


def test_the_equator_and_the_pole_have_their_published_radii():
    np.testing.assert_allclose(LocalFrame(0, 90, 10).to_ecef([1, 2, 3]), [-1, 6_378_150, 2], atol=1e-8)
    np.testing.assert_allclose(LocalFrame(90, 0).to_ecef([0, 0, 0]), [0, 0, 6_356_752.314245], atol=1e-6)


@settings(derandomize=True, max_examples=25, deadline=None)
@given(PLACES, st.tuples(*[st.floats(-8e5, 8e5)] * 3))
def test_it_agrees_with_sarkit_and_inverts_itself(place, point):
    wgs84 = pytest.importorskip("sarkit.wgs84")
    frame = LocalFrame(*place)
    ecef = wgs84.geodetic_to_cartesian(place) + np.dot(point, [wgs84.east(place), wgs84.north(place), wgs84.up(place)])
    np.testing.assert_allclose(frame.to_ecef(point), ecef, rtol=0, atol=1e-6)
    np.testing.assert_allclose(frame.from_geodetic(frame.to_geodetic(point)), point, rtol=0, atol=1e-6)
    np.testing.assert_allclose(LocalFrame.at_ecef(ecef).from_ecef(ecef), 0, atol=1e-6)


def test_a_dataset_states_its_frame_or_has_none():
    assert LocalFrame.of(xr.Dataset()) is None
    assert LocalFrame.of(xr.Dataset(attrs={"geo_origin": [48, 11, 500]})) == LocalFrame(48, 11, 500)


@pytest.mark.parametrize("origin", [[48, 11], "Munich", [111, 48, 0], [48, np.nan, 0]])
def test_a_bad_origin_is_refused(origin):
    with pytest.raises(sf.SarflowError):
        LocalFrame.of(xr.Dataset(attrs={"geo_origin": origin}))


def test_every_verb_passes_the_place_on():
    grid = sf.Grid.cartesian((-8, 8), (-8, 8), 0.25)
    steps = {"name": "stepped-frequency", "start_frequency": 9.5e9, "frequency_step": 6e6, "samples": 32}
    route = {"name": "linear", "mode": "spotlight", "speed": 100, "range": 2000, "height": 500}
    system = {"sensor": steps, "geometry": route, "prf": 100, "pulses": 32}
    echoes = sf.simulate([[0, 0, 0]], system, grid=grid).assign_attrs(geo_origin=[48.0, 11.0, 500.0])
    image = sf.focus(echoes)
    recovered = sf.recover(sf.compress(echoes, azimuth=0.7, range=0.7))
    for result in (image, sf.autofocus(echoes), sf.autofocus(image), recovered, sf.regularize(image, "spectral")):
        assert LocalFrame.of(result) == LocalFrame(48, 11, 500)
