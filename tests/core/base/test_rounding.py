import numpy as np
import pytest

import sarflow as sf
from physics import band, line, noise

FREQUENCY, SIGNAL = band(9.6e9, 150e6, 128), noise((16, 128))
TRACK, UTM = line((-60, -7000, 7000), (60, -7000, 7000), 16), np.array([512345.0, 5312345.0, 0])
IMPORTERS = [
    lambda track: sf.from_phase_history(SIGNAL, FREQUENCY, track),
    lambda track: sf.from_sweeps(SIGNAL, track, 9.6e9, 1e12, 1e6),
    lambda track: sf.from_pulses(SIGNAL, 9.6e9, 1e14, 1e-6, 1.2e8, 250, 9000, tx_position=track),
]


@pytest.mark.parametrize("make", IMPORTERS)
def test_only_coarse_positions_are_warned_of(make):
    sf.compress(make(TRACK.astype("f4")), 0.5)
    with pytest.warns(sf.SarflowWarning, match="tx_position is float32.* steps of 0.5 m"):
        make((TRACK + UTM).astype("f4"))
    echoes = make(TRACK + UTM)
    with pytest.warns(sf.SarflowWarning, match="rx_position is float32"):
        sf.compress(echoes.assign(rx_position=echoes["rx_position"].astype("f4")), 0.5)


def test_a_coarse_range_counts_only_if_it_varies():
    sf.from_phase_history(SIGNAL, FREQUENCY, TRACK, reference_range=np.full(16, 7e5, "f4"))
    with pytest.warns(sf.SarflowWarning, match="reference_range is float32"):
        sf.from_phase_history(SIGNAL, FREQUENCY, TRACK, reference_range=np.linspace(7e5, 7.1e5, 16, dtype="f4"))
