"""A track from a navigation log: the fixes in a table, and cubic splines between them."""

from __future__ import annotations

import dataclasses
import posixpath
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, PositiveInt, model_validator

from sarflow import SarflowError
from sarflow.plugin import Antennas, Geometry, LocalFrame, Options, Real
from sarflow_plugins._text.numbers import is_number, parse_time
from sarflow_plugins._text.tables import Decimal, Table
from sarflow_plugins.geometry.columns import HEADERS, RECEIVER, find_columns, unit_factor

_LOCAL, _GEODETIC = ("x", "y", "z"), ("latitude", "longitude", "height")
_FARTHEST = 1e12
Vectors = list[tuple[float, float, float]]


def _seconds(value: Any) -> Any:
    return value if not isinstance(value, str) or (seconds := parse_time(value)) is None else seconds


class LogOptions(Options):
    """How to read a table of fixes."""

    file: str | None = None
    """A CSV file of x, y, z or of latitude, longitude, height, and perhaps of time."""
    columns: dict[str, PositiveInt | str] = Field(default_factory=dict)
    """The header, or the number from 1, of each column that has an unusual name or none."""
    decimal: Decimal | None = None
    """The file's decimal mark, where its numbers do not show it."""
    ground_height: float | None = None
    """For latitude and longitude: the height of the scene, on the file's own datum. It becomes z = 0."""
    origin: tuple[float, float] | None = None
    """For latitude and longitude: those of x = y = 0, in degrees. By default the middle fix's."""
    start: Annotated[float | None, BeforeValidator(_seconds)] = None
    """The time of the first pulse. By default that of the first fix."""

    @model_validator(mode="after")
    def _names_known_columns(self) -> Self:
        if odd := self.columns.keys() - HEADERS.keys():
            raise ValueError(f"columns can name {', '.join(HEADERS)}, but not {min(odd)!r}")
        return self


@dataclasses.dataclass(frozen=True)
class Fixes:
    """Vectors are `(fix, xyz)`, in metres, and `time(fix)` is in seconds, rising."""

    time: Real | None
    position: Real
    rx_position: Real | None = None
    boresight: Real | None = None
    frame: LocalFrame | None = None

    def at(self, time: Real, start: float | None) -> Antennas:
        """By cubic splines, at each `time(pulse)` after `start`, which by default is the first fix's."""
        from scipy.interpolate import CubicSpline

        if self.time is None or len(self.time) < 2:
            raise SarflowError("The measured track needs a time for each fix, and two fixes or more.")
        # Clock times such as 1.7e9 s would round the pulse times to a quarter of a microsecond.
        start = self.time[0] if start is None else start
        fixes = self.time - start
        # Times in a file are rounded, so the last pulse may fall just beyond the last fix.
        slack = 0.01 * (time[1] - time[0])
        if time[0] < fixes[0] - slack or time[-1] > fixes[-1] + slack or not (np.diff(fixes) > 0).all():
            raise SarflowError(
                f"The pulses run from {start + time[0]:.12g} to {start + time[-1]:.12g} s, but the measured track from "
                f"{self.time[0]:.12g} to {self.time[-1]:.12g} s. Change start, pulses or prf."
            )
        tx = CubicSpline(fixes, self.position)
        rx = tx if self.rx_position is None else CubicSpline(fixes, self.rx_position)
        boresight = -tx(time) if self.boresight is None else CubicSpline(fixes, self.boresight)(time)
        return Antennas(tx(time), tx(time, 1), boresight, None, rx(time), rx(time, 1))


def read_fixes(table: Table, options: LogOptions) -> Fixes:
    """The fixes in `table`, with latitude and longitude turned into east, north and up."""
    header, found = find_columns(table, options.columns)
    is_geodetic = "latitude" in found or "longitude" in found
    if is_geodetic and {"x", "y"} <= found.keys():
        if not options.columns.keys() & {*_LOCAL[:2], *_GEODETIC[:2]}:
            raise SarflowError(
                f"{table.name} has both x, y and latitude, longitude. Choose, as in 'columns: {{x: x, y: y}}'."
            )
        is_geodetic = not options.columns.keys() & {"x", "y"}
    if not is_geodetic and "z" not in found and "height" in found:
        found["z"] = found["height"]
    wanted = [*(_GEODETIC if is_geodetic else _LOCAL), *(RECEIVER if found.keys() & set(RECEIVER) else ())]
    if missing := [name for name in wanted if name not in found]:
        raise SarflowError(
            f"{table.name} has no column headed {' or '.join(missing)}. It needs x, y, z or latitude, longitude, "
            "height. Add a header, or say which is which, as in 'columns: {x: 1, y: 2, z: 3}' for metres or "
            "'columns: {time: 1, latitude: 2, longitude: 3, height: 4}' for degrees."
        )
    rows = table.body(header)
    if len(rows) > 1 and not any(map(is_number, rows[0].fields)):
        units, rows = [field.lower().strip("()[]-") for field in rows[0].fields], rows[1:]
        found = {name: (at, unit or "".join(units[at : at + 1])) for name, (at, unit) in found.items()}
    if header is not None:
        width = len(table.rows[header].fields)
        if odd := next((row for row in rows if any(row.fields[width:]) and width > 1), None):
            problem = "it has more fields than the header, as when commas part both fields and decimals"
            raise table.fault(odd, problem, "Head every column, or save it with semicolons or decimal points")
    time = table.times(rows, found["time"][0]) if "time" in found else None
    wanted += ["time"] if "time" in found and time is None else []
    values = table.numbers(rows, [found[name][0] for name in wanted])
    if (huge := np.flatnonzero((np.abs(values) > [_FARTHEST ** (1 + (n == "time")) for n in wanted]).any(1))).size:
        raise table.fault(rows[huge[0]], "a value is far too large for a position or a time")
    values = values * [unit_factor(table, name, found[name][1]) for name in wanted]
    time = values[:, -1] if "time" in wanted else time
    if time is not None and (stalls := np.flatnonzero(np.diff(time) < 1e-9)).size:
        raise table.fault(rows[stalls[0] + 1], "the time does not rise", "Sort the fixes and drop repeats")
    fixes = Fixes(time, values[:, :3], values[:, 3:6] if "rx_x" in wanted else None)
    if is_geodetic:
        return _localised(fixes, table.name, options)
    if options.ground_height is not None or options.origin:
        raise SarflowError(f"{table.name} is in metres, so leave out ground_height and origin, which are for degrees.")
    return fixes


def _localised(fixes: Fixes, name: str, options: LogOptions) -> Fixes:
    if fixes.rx_position is not None:
        raise SarflowError(f"{name} has the transmitter in degrees but the receiver in metres. Give both in metres.")
    if options.ground_height is None:
        raise SarflowError(
            f"{name} has heights from {fixes.position[:, 2].min():g} to {fixes.position[:, 2].max():g} m, but does not "
            "say where the ground is. Add ground_height beside the file's name: 0 if they are above the ground."
        )
    latitude, longitude = options.origin or fixes.position[len(fixes.position) // 2, :2]
    try:
        frame = LocalFrame(latitude, longitude, options.ground_height)
        return Fixes(fixes.time, frame.from_geodetic(fixes.position), frame=frame)
    except SarflowError as error:
        raise SarflowError(f"{name}: {error}") from None


class MeasuredOptions(LogOptions):
    time: list[float] | None = Field(None, min_length=2)
    """In place of a file: the time of each fix, in seconds, rising."""
    position: Vectors | None = None
    """The transmitter's x, y and z at each of those times, in metres."""
    rx_position: Vectors | None = None
    """The receiver's, if it is elsewhere."""
    beamwidth_deg: float | None = Field(None, gt=0, le=360)
    """The two-way half-power width. With none, every pulse lights everything."""
    boresight: Vectors | None = None
    """Where the beam points at each fix. By default at the origin."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        lists = {name: getattr(self, name) for name in ("time", "position", "rx_position", "boresight")}
        if self.file is not None:
            if given := [name for name, values in lists.items() if values is not None]:
                raise ValueError(f"give either a file or {given[0]}, not both")
            return self
        if self.time is None or self.position is None:
            raise ValueError("give a file, or both time and position")
        if (stalls := np.flatnonzero(np.diff(self.time) <= 0)).size:
            raise ValueError(f"time must rise, but does not at index {stalls[0] + 1}. Sort the fixes and drop repeats")
        for name, fixes in lists.items():
            if fixes is not None and len(fixes) != len(self.time):
                raise ValueError(f"{name} has {len(fixes)} fixes, but time has {len(self.time)}")
        if self.boresight is not None and self.beamwidth_deg is None:
            raise ValueError("boresight needs beamwidth_deg too")
        return self


class Measured(Geometry[MeasuredOptions]):
    name = "measured"
    summary = "LogOptions positions, interpolated to the pulse times"
    accepts = "fixes at any rate that span the collection, as lists or in a CSV file"
    options = MeasuredOptions

    def antennas(self, time: Real, options: MeasuredOptions) -> Antennas:
        if options.file is not None:
            name = posixpath.basename(options.file.partition("?")[0])
            fixes = read_fixes(Table.read(options.file, name, options.decimal), options)
        else:
            rx, boresight = (
                None if each is None else np.array(each) for each in (options.rx_position, options.boresight)
            )
            fixes = Fixes(np.array(options.time), np.array(options.position), rx, boresight)
        return dataclasses.replace(fixes.at(time, options.start), beamwidth_deg=options.beamwidth_deg)
