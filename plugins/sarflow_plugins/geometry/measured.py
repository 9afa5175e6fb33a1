"""A track from a navigation log: which column is which and in what unit, its fixes, and cubic splines between them."""

import dataclasses
import posixpath
import re
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, PositiveInt, model_validator

from sarflow import SarflowError
from sarflow.plugin import Antennas, Geometry, LocalFrame, Options, Real
from sarflow_plugins._text.tables import Decimal, Table, is_number, parse_time, split

_METRES = {"m": 1.0, "metres": 1.0, "meters": 1.0, "cm": 0.01, "mm": 0.001, "km": 1e3, "ft": 0.3048, "feet": 0.3048}
_METRES |= {"in": 0.0254}
_SECONDS = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "utc": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "ns": 1e-9}
_DEGREES = {"deg": 1.0, "degrees": 1.0, "°": 1.0, "\ufffd": 1.0, "rad": 180 / np.pi}
_UNITS = {"time": _SECONDS, "latitude": _DEGREES, "longitude": _DEGREES}
_ALL_UNITS = _METRES | _SECONDS | _DEGREES
RECEIVER = ("rx_x", "rx_y", "rx_z")
HEADERS = {
    "time": ("t", "timestamp", "seconds"),
    "x": ("east", "easting", "tx_x"),
    "y": ("north", "northing", "tx_y"),
    "z": ("up", "tx_z"),
    "latitude": ("lat",),
    "longitude": ("lon", "long", "lng"),
    "height": ("h", "alt", "altitude", "elevation"),
} | dict.fromkeys(RECEIVER, ())
_QUANTITIES = {header: quantity for quantity, others in HEADERS.items() for header in (quantity, *others)}
_MOST_TITLES = 200
_LOCAL, _GEODETIC = ("x", "y", "z"), ("latitude", "longitude", "height")
_FARTHEST = 1e12
Vectors = list[tuple[float, float, float]]


def find_columns(table: Table, chosen: Mapping[str, int | str]) -> tuple[int | None, dict[str, tuple[int, str]]]:
    """The index of the header among the rows, and each quantity's column and unit."""
    numbered = {name: (column - 1, "") for name, column in chosen.items() if isinstance(column, int)}
    named = {name: column for name, column in chosen.items() if isinstance(column, str)}
    best: tuple[int | None, dict[str, list[tuple[int, str]]]] = None, {}
    uncommented = [index for index, row in enumerate(table.rows) if not row.is_comment] or [0]
    width = len(table.rows[uncommented[-1]].fields)
    for index, row in enumerate(table.rows[:_MOST_TITLES]):
        # numpy writes a header as it is given, whatever parts the numbers.
        fields = max([row.fields, *(split(" ".join(row.fields), mark) for mark in ", " if row.is_comment)], key=_known)
        matches = _matches(fields, named)
        is_header = len(matches) > 1 and (not row.is_comment or (len(fields) == width and index < uncommented[0]))
        if is_header and len(matches) >= len(best[1]) + (best[0] is not None and not table.rows[best[0]].is_comment):
            best = index, matches
            row.fields[:] = fields
    header, matches = best
    if absent := [column for name, column in named.items() if name not in matches]:
        raise SarflowError(f"{table.name} has no column headed {absent[0]!r}. Check columns.")
    for name, places in matches.items():
        if len(places) > 1 and name not in numbered:
            first, second = (place + 1 for place, _ in places[:2])
            raise SarflowError(
                f"{table.name}: columns {first} and {second} may both be the {name}. "
                f"Choose one, as in 'columns: {{{name}: {first}}}'."
            )
    found = {name: places[0] for name, places in matches.items()}
    headers = [] if header is None else table.rows[header].fields
    return header, found | {name: (at, _parts("".join(headers[at : at + 1]))[1]) for name, (at, _) in numbered.items()}


def _known(fields: Sequence[str]) -> int:
    return len(_matches(fields, {}))


def _matches(fields: Sequence[str], named: Mapping[str, str]) -> dict[str, list[tuple[int, str]]]:
    matches: dict[str, list[tuple[int, str]]] = {}
    for index, field in enumerate(fields[:1000]):
        word, unit = _parts(field)
        given = [name for name, header in named.items() if header.strip().lower() in (field.lower(), word)]
        if (name := given[0] if given else _QUANTITIES.get(word)) and (given or name not in named):
            matches.setdefault(name, []).append((index, unit))
    return matches


def _parts(header: str) -> tuple[str, str]:
    """The name and the unit in a header such as "X (mm)", "x_mm" or "x / mm"."""
    text = header.lower()[:80]
    if bracketed := re.fullmatch(r"(.*?)[ _]?[(\[](.*)[)\]]", text):
        return re.sub(r"[ _-]+", "_", bracketed[1].strip()), bracketed[2].strip()
    *words, last = re.split(r"[ _/-]+", text)
    return ("_".join(words), last) if words and last in _ALL_UNITS else ("_".join([*words, last]), "")


def unit_factor(table: Table, name: str, unit: str) -> float:
    """What turns the quantity `name` from `unit` into metres, seconds or degrees."""
    units = _UNITS.get(name, _METRES)
    if unit and unit not in units:
        known = ", ".join(filter(str.isascii, units))
        raise SarflowError(f"{table.name} gives the {name} in {unit!r:.30}. Convert it to one of: {known}.")
    return units.get(unit, 1.0)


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
    summary = "Logged positions, interpolated to the pulse times"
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
