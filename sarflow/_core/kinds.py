"""The seven kinds of plugin. A plugin subclasses one of them and a hook registers an instance."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Literal, TypeVar

from pydantic import NonNegativeFloat, PositiveInt

from sarflow._core.devices import CPU, Device
from sarflow._core.errors import SarflowError
from sarflow._core.options import Model, Options, parse_options

if TYPE_CHECKING:
    from pathlib import Path

    import xarray as xr
    from fsspec import AbstractFileSystem

    from sarflow._core.autofocus.aperture import Aperture, Estimate
    from sarflow._core.grid import Grid
    from sarflow._core.model import Complex, Real
    from sarflow._core.operators import Operator
    from sarflow._core.phase_history import Conversion
    from sarflow._core.psf.view import View
    from sarflow._core.windows import Window


class Plugin(ABC, Generic[Model]):
    """What every plugin states about itself."""

    kind: ClassVar[str]
    name: ClassVar[str]
    summary: ClassVar[str]
    """One line on what it does."""
    accepts: ClassVar[str]
    """One line on the data that it works on."""
    options: ClassVar[type[Options]] = Options

    def parse(self, values: Mapping[str, Any]) -> Model:
        """The options model for a user's keywords. Unknown or invalid ones raise a `SarflowError`."""
        return parse_options(self.options, values, f"{self.kind} {self.name!r}")  # type: ignore[return-value]


@dataclass(frozen=True, eq=False)
class Antennas:
    """A geometry's answer. A vector is `(pulse, xyz)`, `(xyz,)` if constant, or `(channel, pulse, xyz)`."""

    tx_position: Real
    """In metres."""
    tx_velocity: Real
    """In metres a second."""
    boresight: Real | None = None
    """Of any length. It counts only along with a beamwidth."""
    beamwidth_deg: float | None = None
    rx_position: Real | None = None
    """By default the transmitter's."""
    rx_velocity: Real | None = None
    """By default the transmitter's."""


class Geometry(Plugin[Model]):
    """Says where the antennas are and where they point."""

    kind = "geometry"

    @abstractmethod
    def antennas(self, time: Real, options: Model) -> Antennas:
        """The antennas at each `time(pulse)`: two or more, in seconds, rising from 0."""


class Sensor(Plugin[Model]):
    """Knows a waveform. Its options are the waveform description that raw echoes carry."""

    kind = "sensor"

    @abstractmethod
    def conversion(self, echoes: xr.Dataset, waveform: Model) -> Conversion:
        """The linear map from one channel of raw `echoes` to phase history. It must not read the signal."""

    def sample_axis(self, waveform: Model) -> tuple[Literal["fast_time", "frequency"], Real]:
        """For simulation: the coordinate along `sample`. With "frequency", `echo` gives phase history."""
        raise SarflowError(f"The sensor {self.name!r} cannot be simulated.")

    def echo(self, waveform: Model, distance: Callable[[Real | float], Real]) -> Complex:
        """For simulation: a unit scatterer's signal, `(pulse, sample)`, in float64.

        `distance(t)` is its range in metres, `t` seconds after the antennas were at their stated positions:
        `(pulse, 1)` for a number and `(pulse, sample)` for `t(sample)`. For phase history it is less the reference.
        """
        raise SarflowError(f"The sensor {self.name!r} cannot be simulated.")

    def digitize(self, waveform: Model, signal: Complex) -> Complex:
        """For simulation: what the receiver keeps of the complex64 sum of echoes and noise."""
        return signal

    def doubt(self, samples: Complex, fast_time: Real, waveform: Model) -> str | None:
        """A warning, if some consecutive pulses `(pulse, sample)` contradict the waveform's description."""
        return None


@dataclass(frozen=True)
class Imaging:
    """The settings that all focusers share."""

    grid: Grid | None
    """Always set for a focuser with `uses_grid`, never for another."""
    window: Window | None
    device: Device = CPU
    """One of the focuser's `devices`."""


class Focuser(Plugin[Model]):
    """Supplies the operator from echoes to an image."""

    kind = "focuser"
    devices: ClassVar[tuple[str, ...]] = ("cpu",)
    """Which of "cpu", "cuda" and "torch-cpu" it can run on. It is refused on the others."""
    uses_grid: ClassVar[bool] = True
    """If true it is handed phase history and a grid; if false, the echoes as they are."""

    def refusal(self, echoes: xr.Dataset) -> str | None:
        """Why it cannot focus these echoes, as a clause such as "the track is curved", or None if it can."""
        return None

    def cost(self, echoes: xr.Dataset, imaging: Imaging) -> float | None:
        """Rough work, in pixel-pulses of direct backprojection. None means: run only when named."""
        return None

    @abstractmethod
    def operator(self, echoes: xr.Dataset, imaging: Imaging, options: Model) -> Operator:
        """The operator for one channel of `echoes`. It must not read the signal."""


class Autofocuser(Plugin[Model]):
    """Estimates a phase error."""

    kind = "autofocuser"
    in_recovery: ClassVar[Mapping[str, Any]] = {}
    """Options that replace its defaults inside recovery's loop, where the image is noisy and may be nearly sharp."""

    @abstractmethod
    def iterations(self, options: Model) -> int:
        """The most iterations that `estimate` can take. A lazy result needs the length of its cost history."""

    @abstractmethod
    def estimate(self, aperture: Aperture, options: Model) -> Estimate:
        """The phase error of `aperture`, passed through `aperture.without_shift`. This runs inside a task."""

    def refusal(self, data: xr.Dataset) -> str | None:
        """Why it cannot work on these echoes, compressed echoes or this image, as a clause, or None if it can."""
        return None

    def refocus(
        self, history: xr.Dataset, operator: Operator, grid: Grid | None, options: Model
    ) -> Mapping[str, Any] | None:
        """For an error that varies over the scene, and so fits no `Aperture`: the result's lazy variables by name.

        `operator` maps the signal of `history`, which is one channel of phase history if there is a `grid`.
        """
        return None


class Rounds(Options):
    """The options of the loop that every recoverer runs in. A recoverer's own options extend these."""

    iterations: PositiveInt = 100
    """The most rounds."""
    tolerance: NonNegativeFloat = 2e-3
    """Stop when a round changes the image by less than this share, but not before autofocus has run."""
    autofocus_every: PositiveInt | None = None
    """Rounds between runs of the autofocuser. By default it runs twice, after rounds 8 and 20."""
    refine_phase: bool = True
    """Once autofocus has run, also fit the phase to the measurements in every round."""
    range_block: PositiveInt | None = None
    """Range cells that share a phase error, for one that varies with range. By default all do."""


Schedule = TypeVar("Schedule", bound=Rounds)


class Recoverer(Plugin[Schedule]):
    """Forms an image from compressed echoes, as the sum of a background and bright scatterers."""

    kind = "recoverer"
    options: ClassVar[type[Rounds]] = Rounds

    @abstractmethod
    def rounds(
        self, residual: Callable[[Complex], Complex], background: Complex, scatterers: Complex, options: Schedule
    ) -> Iterator[tuple[Complex, Complex]]:
        """Yield a better background and scatterers, as new arrays, for as long as they are asked for.

        `residual(image)` is the image of the measurements that `image` leaves unexplained. It is scaled so that
        `image + residual(image)` is a stable step for any focuser. After autofocus this is called anew.
        """


class Regularizer(Plugin[Model]):
    """Makes an image's point spread function uniform."""

    kind = "regularizer"
    devices: ClassVar[tuple[str, ...]] = ("cpu",)
    """Which of "cpu", "cuda" and "torch-cpu" it can run on. It is refused on the others."""

    @abstractmethod
    def scale(self, fit: float, is_given: bool, options: Model) -> float:
        """The share of the reference's bandwidth that the result will have.

        `fit` is the largest share that every part of every channel holds, and `is_given` whether the user chose the
        reference's widths. This runs before any work, so it is the place to refuse.
        """

    def doubt(self, views: Sequence[View], options: Model) -> str | None:
        """A warning, if some of these `views`, a sample of the image, are beyond what it is made for."""
        return None

    @abstractmethod
    def regularize(self, patch: Complex, view: View, options: Model) -> Complex:
        """`patch` with a unit point's response turned into `view.reference`'s, of height 1. This runs in a task.

        The patch is at baseband, and its spectrum is flat over `view.support`. Its margins are thrown away.
        """

    def train(self, recipe: Mapping[str, Any], out: Path, resume: bool) -> Path:
        """For `sarflow train`: work in the folder `out`, from its checkpoint if `resume`, and return the weights."""
        raise SarflowError(f"The {self.name} regularizer learns nothing, so it cannot be trained.")


@dataclass(frozen=True)
class Source:
    """What a user asked to open: one file or folder, or the sorted matches of a pattern."""

    name: str
    """As the user wrote it, for messages."""
    filesystem: AbstractFileSystem
    paths: Sequence[str]

    @functools.cached_property
    def files(self) -> Sequence[str]:
        """`paths`, with folders replaced by their files, to four levels, less hidden ones and stores."""
        found = []
        for path in self.paths:
            if self.filesystem.isfile(path):
                found.append(path)
                continue
            for folder, subfolders, names in self.filesystem.walk(path, maxdepth=4, on_error="raise"):
                is_store = "zarr.json" in names
                subfolders[:] = [] if is_store else [name for name in subfolders if not name.startswith(".")]
                found += [f"{folder}/{name}" for name in names if not (is_store or name.startswith("."))]
        return sorted(set(found))


class Format(Plugin[Model]):
    """Reads or writes files. A reader overrides `detect` and `read`, a writer `suffixes` and `write`."""

    kind = "format"
    suffixes: ClassVar[tuple[str, ...]] = ()
    """The lower-case file endings that it writes, such as ".png"."""
    writes_folder: ClassVar[bool] = False
    """If true, `write` makes a folder in place, and `is_unfinished` must tell a half-written one."""
    keeps_history: ClassVar[bool] = False
    """If true, `read` returns what was written, history included, and opening adds no step to it."""

    def detect(self, source: Source) -> bool:
        """Whether the content is of this format, damaged or not."""
        return False

    def is_unfinished(self, source: Source) -> bool:
        """Whether this is the remains of an interrupted `write`."""
        return False

    def saved_fingerprint(self, source: Source) -> str | None:
        """The `fingerprint` of the dataset that this folder holds, whole or in part. None if it holds no work to keep.

        A format that gives one can resume: its unfinished folder is kept, and handed to `write` again only with a
        dataset of that fingerprint. If the format has options, `write` must check that they are the same too.
        """
        return None

    def read(self, source: Source, options: Model) -> xr.Dataset:
        """A lazy dataset: the signal or image is read only when it is computed."""
        raise SarflowError(f"The {self.name} format cannot be read.")

    def write(self, dataset: xr.Dataset, filesystem: AbstractFileSystem, path: str, options: Model) -> None:
        """Compute `dataset` and write it to `path`."""
        raise SarflowError(f"The {self.name} format cannot be written.")


KINDS = (Geometry, Sensor, Focuser, Autofocuser, Recoverer, Regularizer, Format)
