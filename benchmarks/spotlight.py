"""The collection that the focusing benchmarks share: white noise at X band from 8.6 km, on 0.2 m pixels."""

import numpy as np
import xarray as xr

import sarflow as sf
from sarflow.plugin import SPEED_OF_LIGHT, Complex

SPACING = 0.2


class Spotlight:
    """`size`² pixels and `size` pulses of `2*size` samples."""

    def __init__(self, size: int) -> None:
        rng = np.random.default_rng(0)
        samples = 2 * size
        self.size = size
        self.frequency = 9.6e9 + (np.arange(samples) - size) * 600e6 / samples
        angle = np.linspace(-0.031, 0.031, size)
        self.track = np.stack([7000 * np.sin(angle), -7000 * np.cos(angle), np.full(size, 5000.0)], axis=1)
        self.reference = np.linalg.norm(self.track, axis=1)
        self.signal = rng.standard_normal((size, 2 * samples), np.float32).view(np.complex64)
        limits = (-size / 2 * SPACING, (size / 2 - 1) * SPACING)
        self.grid = sf.Grid.cartesian(limits, limits, SPACING)
        self.echoes: xr.Dataset = sf.from_phase_history(self.signal, self.frequency, self.track, None, self.reference)
        self._probes = tuple(rng.integers(0, size, (2, 24)))
        self._exact: Complex | None = None

    def peer_arguments(self) -> tuple[object, ...]:
        """The leading arguments of fastsar's formers."""
        step = self.frequency[1] - self.frequency[0]
        return (
            self.track,
            self.frequency[0],
            step,
            len(self.frequency),
            self.size,
            self.size,
            SPACING,
            SPACING,
        )

    def error_db(self, image: Complex) -> float:
        """The error of `image(y, x)`, after the best real scale, against the float64 sum at 24 pixels."""
        if self._exact is None:
            sums = []
            for point in self.grid.points()[self._probes]:
                excess = np.linalg.norm(self.track - point, axis=1) - self.reference
                sums.append(
                    np.sum(self.signal * np.exp(4j * np.pi / SPEED_OF_LIGHT * np.outer(excess, self.frequency)))
                )
            self._exact = np.array(sums)
        values = image[self._probes].astype(np.complex128)
        values *= np.vdot(values, self._exact).real / np.vdot(values, values).real
        return float(20 * np.log10(np.linalg.norm(values - self._exact) / np.linalg.norm(self._exact)))
