"""The work of range-Doppler between its two azimuth transforms, by chirp scaling.

In the Doppler bin of squint sine s, with D = sqrt(1 − s²), a scatterer of closest range R is a chirp around the
range R/D. Its rate is Km = K/(1 − K Z), where Z = 2 R s²/(c f₀ D³) couples range to azimuth. With R₀ the middle
of the swath, D₀ the value of D that the range axis is scaled by, and α = D₀/D − 1:

1. `exp(jπ Km α τ²)`, for τ the delay from the chirp of R₀, gives every range the migration of R₀.
2. In range frequency f, one filter compresses the chirp, does secondary range compression to all orders at R₀,
   and removes that common migration.
3. `exp(4jπ R (D − 1)/λ)`, the hyperbolic azimuth filter, is applied with the phase that step 1 left behind.

Each step is a phase, so without a window the map is unitary on the bins that can hold signal.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from sarflow.plugin import SPEED_OF_LIGHT, Complex, Real, Window, in_threads
from sarflow_plugins.focusers.range_doppler.kernel import DEGREE, rotate
from sarflow_plugins.focusers.range_doppler.stripmap import Stripmap

# Rows are taken through all three steps while they are in the cache.
_BATCH_BYTES = 2**19
_STEEPEST = 0.95


@dataclass(frozen=True)
class Design:
    """The settings of the filters, apart from the squint, which may be known only when they run."""

    strip: Stripmap
    window: Window | None
    doppler_bandwidth: float | None

    def placement(self, squint: float) -> tuple[float, float]:
        """The azimuth axis's shift in metres, and D₀. They keep the image on the ground that a squinted beam saw."""
        strip, ahead = self.strip, self.strip.middle * squint
        cosine = float(np.sqrt(1 - squint**2))
        if strip.squint is None:
            # One scatterer that is off centre in a broadside beam looks like a squint of up to half the track.
            is_slight = abs(ahead) <= strip.pulses * strip.step / 2
        else:
            is_slight = abs(ahead) <= strip.pulses * strip.step / 8 and (1 - cosine) * strip.middle < strip.cell
        if is_slight and abs(squint) <= strip.ambiguity / 2:
            return 0.0, 1.0
        # In coarse steps, so that two estimates of one centroid give images on the same lines.
        stride = strip.step * min(max(strip.pulses // 8, 1), 256)
        return stride * round(ahead / stride), cosine


class Filters:
    """The three phases for some Doppler bins, in turns, as polynomials along range."""

    def __init__(self, design: Design, squint: float, rows: slice = slice(None)) -> None:
        strip, pulse, (azimuth_shift, scale) = design.strip, design.strip.pulse, design.placement(squint)
        c, carrier, sample_rate = SPEED_OF_LIGHT, pulse.carrier, SPEED_OF_LIGHT / (2 * strip.cell)
        from_centroid = (fft.fftfreq(strip.pulses)[rows] - squint / strip.ambiguity + 0.5) % 1 - 0.5
        sine = squint + from_centroid * strip.ambiguity
        self.row_weights = _doppler_weights(design, squint, sine).astype(np.float32)
        sine = np.clip(sine, -_STEEPEST, _STEEPEST)
        cosine = np.sqrt(1 - sine**2)
        middle = strip.middle * scale
        coupling = 2 * middle * sine**2 / (c * carrier * cosine**3)
        dechirp = 1 / pulse.chirp_rate - coupling
        alpha = scale / cosine - 1
        # Where the coupling all but cancels the chirp, there is no chirp left to scale.
        scaling = alpha * dechirp / (dechirp**2 + (0.003 / pulse.chirp_rate) ** 2)

        self.from_middle = strip.near + strip.cell * np.arange(strip.samples) - strip.middle
        lag = 2 * (strip.middle - middle / cosine) / c - pulse.pulse_length / 2
        self.scaling = scaling[:, None] / 2 * np.stack([lag**2, 4 * lag / c, np.full_like(lag, 4 / c**2)], axis=1)

        self.frequency = fft.fftfreq(strip.samples)
        self.range_weights = _range_weights(design, self.frequency * sample_rate)
        nodes = np.cos(np.pi * (np.arange(DEGREE + 1) + 0.5) / (DEGREE + 1))[:, None] / 2
        f = nodes * sample_rate
        sent = f / (1 + alpha)
        root = np.sqrt(np.maximum((carrier + sent) ** 2 - (carrier * sine) ** 2, 0))
        beyond_square = 2 * middle / c * (root - carrier * cosine - sent / cosine) + coupling * sent**2 / 2
        migration = 2 * (middle / cosine - strip.middle) / c
        turns = f * sent * dechirp / 2 + f * (pulse.pulse_length / 2 + migration) + beyond_square
        self.compression = np.linalg.solve(np.vander(nodes[:, 0], increasing=True), turns).T

        per_metre = 2 * (cosine - 1) / strip.wavelength
        shift = 2 * sine / strip.wavelength * azimuth_shift
        stationary_phase = (1 - np.sign(dechirp)) / 8
        residual = -scaling / (1 + alpha) / 2 * (2 * scale / (c * cosine)) ** 2
        self.azimuth = np.stack([per_metre * middle + shift + stationary_phase, per_metre * scale, residual], axis=1)

    def apply(self, block: Complex, adjoint: bool, threads: int = 1) -> None:
        """Filter `block(doppler, sample)` in place."""
        first, last, sign = (self.azimuth, self.scaling, -1) if adjoint else (self.scaling, self.azimuth, 1)
        batch = max(_BATCH_BYTES // block[0].nbytes, 16)

        def filter_batch(start: int) -> None:
            rows = slice(start, start + batch)
            part, weights = block[rows], self.row_weights[rows]
            if not weights.any():
                part[:] = 0
                return
            rotate(part, sign * first[rows], self.from_middle)
            spectrum = fft.fft(part, overwrite_x=True)
            rotate(spectrum, sign * self.compression[rows], self.frequency, self.range_weights)
            result = fft.ifft(spectrum, overwrite_x=True)
            rotate(result, sign * last[rows], self.from_middle)
            if (weights != 1).any():
                result *= weights[:, None]
            if not np.may_share_memory(result, part):
                part[:] = result

        in_threads(filter_batch, range(0, len(block), batch), threads)


def _doppler_weights(design: Design, squint: float, sine: Real) -> Real:
    strip = design.strip
    width = strip.ambiguity
    if design.doppler_bandwidth:
        width *= min(design.doppler_bandwidth / strip.prf, 1)
    elif strip.half_beam and not strip.pulse.periodic:
        # Beyond the beam's nulls there is only noise. The centroid also moves across the chirp's band.
        reach = 2.6 * strip.half_beam + abs(squint) * strip.pulse.bandwidth / (2 * strip.pulse.carrier)
        width = min(width, 2 * reach)
    place = (sine - squint) / width
    weights = design.window.at(place) if design.window else 1.0 * (np.abs(place) <= 0.5 + 1e-9)
    return weights * (np.abs(sine) <= _STEEPEST)


def _range_weights(design: Design, frequency: Real) -> Real:
    pulse = design.strip.pulse
    if design.window:
        return design.window.at(frequency / pulse.bandwidth)
    # A chirp's spectrum spills beyond its band by about the root of its rate.
    edge = np.inf if pulse.periodic else 0.55 * pulse.bandwidth + 2 * np.sqrt(abs(pulse.chirp_rate))
    return (np.abs(frequency) <= edge).astype(np.float64)
