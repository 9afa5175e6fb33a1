import io

import numpy as np
import pytest
import xarray as xr

import sarflow as sf
from responses import sampled


def drawn(figure):
    figure.savefig(io.BytesIO(), dpi=30)
    return figure.axes


def test_the_cuts_are_the_response_and_labels_stay_text():
    image = sampled(lambda y, x: np.sinc(y / 2) * np.sinc(x - 0.2), dims=("y", "$x^$"))
    chip, _, across, down = drawn(sf.plot.point_target(image))
    assert "$x^$ = 0.200" in chip.get_title()
    for graph, cell in ((across, 1), (down, 2)):
        offset, level = graph.lines[0].get_data()
        np.testing.assert_allclose(10 ** (level / 20), abs(np.sinc(offset / cell)), atol=1e-3)
        assert "PSLR -13.2" in graph.get_title()


def test_doppler_is_sorted_and_the_line_and_turns_are_removed():
    doppler = np.fft.fftfreq(200)
    truth = 60 * doppler**2
    estimate = np.angle(np.exp(1j * (truth + 1 + 90 * doppler)))
    result = xr.Dataset(
        {"phase_error": ("doppler", estimate), "cost": ("iteration", [3, 2, 1.5])}, {"doppler": doppler}
    )
    phase, residual, cost = drawn(sf.plot.phase_error(result, truth))
    for line in phase.lines:
        np.testing.assert_allclose(line.get_data(), [np.sort(doppler), 60 * np.sort(doppler) ** 2], atol=1e-9)
    np.testing.assert_allclose(residual.lines[0].get_ydata(), 0, atol=1e-9)
    assert list(cost.lines[0].get_ydata()) == [3, 2, 1.5]


def test_a_table_is_drawn_with_pulses_across():
    table = np.arange(12.0).reshape(3, 4) / 10
    result = xr.Dataset({"phase_error": (("bearing", "pulse"), table)}, {"bearing": [-1, 0, 1]})
    panel, _ = drawn(sf.plot.phase_error(result))
    np.testing.assert_array_equal(panel.collections[0].get_array(), table)


def test_several_channels_are_refused():
    with pytest.raises(sf.SarflowError, match="one channel"):
        sf.plot.phase_error(xr.DataArray(np.zeros((2, 9)), dims=("channel", "pulse")))


def test_a_track_error_is_drawn_by_axis_without_offset_and_drift():
    echoes = sf.simulate([], "drone-c-fmcw", pulses=101, motion_error=np.outer(np.linspace(-1, 1, 101) ** 2, (1, 2, 3)))
    u = np.linspace(-1, 1, 101)[:, None]
    bend = u**2 - np.mean(u**2)
    result = xr.Dataset({"position_error": (("xyz", "pulse"), (5 + 2 * u - bend * (1, 2, 0)).T)})
    for panel, found, true in zip(drawn(sf.plot.position_error(result, echoes)), (1, 2, 0), (1, 2, 3), strict=True):
        np.testing.assert_allclose([line.get_ydata() for line in panel.lines], -(bend * (found, true)).T, atol=1e-9)
        assert float(panel.get_title().split()[0]) == pytest.approx((true - found) * bend.std(), abs=1e-3)
    assert [len(panel.lines) for panel in drawn(sf.plot.position_error(result))] == [1, 1, 1]


@pytest.mark.parametrize(
    ("result", "truth", "cause"),
    [
        (xr.Dataset(), None, "no 'position_error'"),
        (np.zeros((9, 3)), xr.Dataset(), "no 'true_position_error'"),
        (np.zeros((9, 3)), np.zeros((8, 3)), "9 pulses"),
        (np.zeros(9), None, "has shape"),
        (xr.DataArray(np.zeros((2, 9, 3)), dims=("channel", "pulse", "xyz")), None, "Select one"),
    ],
)
def test_what_is_no_track_error_is_refused(result, truth, cause):
    with pytest.raises(sf.SarflowError, match=cause):
        sf.plot.position_error(result, truth)
