"""What a description may say. Units are SI, and angles are in degrees."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, NonNegativeInt, PositiveInt, model_validator

from sarflow import SarflowError
from sarflow.plugin import Geometry, Options, parse_options
from sarflow_plugins._text.tables import Decimal
from sarflow_plugins.geometry import sarflow_plugins as geometries
from sarflow_plugins.geometry.measured import LogOptions

LOWEST_FREQUENCY = 1e5
# Nothing physical comes near these, and products of them stay within float64.
LARGEST, _SMALLEST = 1e20, 1e-20


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _text(value: Any) -> Any:
    return str(value) if isinstance(value, int) else value


def _sign(value: Any) -> Any:
    return {"-1": -1, "+1": 1, "1": 1}.get(word := _lower(str(value)), word) if isinstance(value, str | bool) else value


def _radio(value: float) -> float:
    if value < LOWEST_FREQUENCY:
        raise ValueError("that is no radio frequency. Give it in hertz, as in 9.6e9")
    return value


Word = BeforeValidator(_lower)
Name = Annotated[str, BeforeValidator(_text)]
Number = Annotated[float, Field(gt=-LARGEST, lt=LARGEST)]
Positive = Annotated[float, Field(gt=_SMALLEST, lt=LARGEST)]
Frequency = Annotated[Number, AfterValidator(_radio)]
Vector = tuple[Number, Number, Number]
Count = Annotated[int, Field(gt=0, lt=2**40)]
Axis = Annotated[Literal["channel", "pulse", "sample", "iq"], Word]
Span = tuple[NonNegativeInt, PositiveInt]
Dtype = Literal[
    "int8", "uint8", "int16", "uint16", "int32", "uint32", "float16", "float32", "float64", "complex64", "complex128"
]


class Values(Options):
    """A vector in a file."""

    file: Name | None = None
    """By default the data file."""
    variable: Name | None = None
    first: NonNegativeInt | None = None
    """The index, from 0, of the first value to use, in a vector that is longer than needed."""
    decimal: Annotated[Decimal | None, Word] = None


class Data(Options):
    file: Name | None = None
    variable: Name | None = None
    imaginary: Name | None = None
    """The variable that holds Q, if `variable` holds only I."""
    axes: Annotated[list[Axis], Field(max_length=4)] | None = None
    interleave: Annotated[Literal["none", "iq", "qi", "iiqq"], Word] = "none"
    samples: Count | None = None
    channels: Annotated[int, Field(gt=0, le=4096)] | None = None
    dtype: Annotated[Dtype | None, Word] = None
    byte_order: Annotated[Literal["little", "big"], Word] = "little"
    header_bytes: NonNegativeInt = 0
    pulse_header_bytes: NonNegativeInt = 0
    zero: Number | None = None
    decimal: Annotated[Decimal | None, Word] = None
    sync_channel: Annotated[Literal["left", "right"] | NonNegativeInt | None, Word] = None
    sync_level: Annotated[Literal["high", "low", "auto"], Word] = "auto"
    stops: bool | None = None
    gain_db: Values | None = None
    subtract_mean: bool = False
    keep_pulses: Span | None = None
    keep_samples: Span | None = None
    keep_channels: Span | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.axes and (len(set(self.axes)) < len(self.axes) or not {"pulse", "sample"} <= set(self.axes)):
            raise ValueError("axes must list pulse and sample, and perhaps channel and iq, each once")
        ways = [self.imaginary is not None, "iq" in (self.axes or ()), self.interleave != "none"]
        if sum(ways) > 1 or (any(ways) and "complex" in (self.dtype or "")):
            raise ValueError(
                "say only once where Q lies: by interleave, iq among the axes, imaginary or a complex dtype"
            )
        needs = {"dtype": ("byte_order", "header_bytes", "pulse_header_bytes"), "sync_channel": ("sync_level", "stops")}
        for needed, keys in needs.items():
            if getattr(self, needed) is None and (given := self.model_fields_set & set(keys)):
                raise ValueError(f"{min(given)} needs {needed} too")
        return self


class Waveform(Options):
    sign: Annotated[Literal[-1, 1, "auto"], BeforeValidator(_sign)] = "auto"
    prf: Positive | None = None


class Sweeps(Waveform):
    start_frequency: Frequency
    chirp_rate: Number | None = None
    stop_frequency: Frequency | None = None
    sweep_time: Positive | None = None
    sample_rate: Positive | None = None
    sample_delay: Number = 0.0
    range_bias: Number = 0.0

    @model_validator(mode="after")
    def _has_one_slope(self) -> Self:
        if (self.chirp_rate is None) == (self.stop_frequency is None):
            raise ValueError("give either chirp_rate or stop_frequency")
        return self


class Pulses(Waveform):
    carrier: Frequency
    chirp_rate: Number
    pulse_length: Positive
    sample_rate: Positive | None = None
    prf: Positive
    near_range: Number
    doppler_centroid: Number | None = None


class Steps(Waveform):
    start_frequency: Frequency | None = None
    stop_frequency: Frequency | None = None
    frequency_step: Number | None = None
    frequency: Values | None = None
    reference_range: Number | Values = 0.0
    range_bias: Number = 0.0

    @model_validator(mode="after")
    def _has_one_axis(self) -> Self:
        given = {key for key in self.model_fields_set if "frequency" in key}
        if given not in ({"frequency"}, {"start_frequency", "stop_frequency"}, {"start_frequency", "frequency_step"}):
            raise ValueError("give start_frequency with either stop_frequency or frequency_step, or else frequency")
        return self


class Mount(Options):
    """The antennas' places beside any track: metres ahead, to the left and up."""

    tx_offset: Vector | None = None
    rx_offset: Vector | Annotated[list[Vector], Field(min_length=1)] | None = None


class Pointing(Options):
    beamwidth_deg: float | None = Field(None, gt=0, le=360)
    look: Annotated[Literal["left", "right", "origin"] | None, Word] = None

    @model_validator(mode="after")
    def _has_a_beam(self) -> Self:
        if self.look and self.beamwidth_deg is None:
            raise ValueError("look needs beamwidth_deg too; a rough value will do")
        return self


class Rail(Pointing):
    step: Positive | None = None
    length: Positive | None = None
    speed: Positive | None = None
    start: Vector = (0.0, 0.0, 0.0)

    @model_validator(mode="after")
    def _has_one_scale(self) -> Self:
        if [self.step, self.length, self.speed].count(None) != 2:
            raise ValueError("give one of step, length and speed")
        return self


class Recorded(LogOptions, Pointing):
    variable: Name | tuple[Name, Name, Name] | None = None
    """In place of a table: one array `(pulse, 3)`, or three vectors, in metres."""

    @model_validator(mode="after")
    def _has_a_source(self) -> Self:
        if self.file is None and self.variable is None:
            raise ValueError("give the file that holds the track, or its variable in the data file")
        if self.beamwidth_deg is not None and self.look is None:
            raise ValueError("beamwidth_deg needs look too: left, right or origin")
        return self


WAVEFORMS: dict[str, type[Waveform]] = {"fmcw": Sweeps, "pulsed": Pulses, "stepped": Steps}
GEOMETRIES: dict[str, Geometry[Any]] = {each.name: each for each in geometries() if each.name != "measured"}
TRACKS: dict[str, type[Options]] = {"rail": Rail, "measured": Recorded}
TRACKS |= {name: geometry.options for name, geometry in GEOMETRIES.items()}
SECTIONS = ("data", "waveform", "track")


@dataclass(frozen=True)
class Description:
    data: Data
    waveform: Waveform
    track_name: str
    track: Options
    mount: Mount
    written: dict[str, Any]
    """As it was given, less what was left blank."""

    @classmethod
    def of(cls, fields: Mapping[str, Any]) -> Description:
        """The description, or a `SarflowError` that lists the faults of every section."""
        written = _tidy(fields)
        faults = [
            f"Unknown key {key!r}: the top level holds {', '.join(SECTIONS)} and summary. Indent the rest."
            for key in written
            if key not in (*SECTIONS, "summary")
        ]

        def parse(section: str, models: Mapping[str, type[Options]], values: Any) -> Any:
            if not isinstance(values, dict):
                faults.append(f"{section} must hold indented lines of 'key: value', not {values!r:.40}.")
            elif not isinstance(name := _lower(values.get("name", "")), str) or name not in models:
                faults.append(
                    f"{section} needs a name: one of {', '.join(models)}{f', not {name!r:.40}' * bool(name)}."
                )
            else:
                try:
                    return parse_options(
                        models[name], {k: v for k, v in values.items() if k != "name" or not name}, section
                    )
                except SarflowError as error:
                    faults.append(str(error))
            return None

        track, offsets = written.get("track", {}), {}
        if isinstance(track, dict):
            offsets = {key: track[key] for key in Mount.model_fields if key in track}
            implied = {"name": "measured"} if track.keys() & {"file", "variable"} else {}
            track = implied | {key: value for key, value in track.items() if key not in offsets}
        data = parse("data", {"": Data}, written.get("data", {}))
        waveform = parse("waveform", WAVEFORMS, written.get("waveform", {}))
        route, mount = parse("track", TRACKS, track), parse("track", {"": Mount}, offsets)
        if faults:
            sections = [section for section in fields.values() if isinstance(section, Mapping)]
            if blank := [str(key) for section in sections for key, value in section.items() if value is None]:
                faults.append(f"These are still blank: {', '.join(blank)}.")
            raise SarflowError(" ".join(faults))
        return cls(data, waveform, _lower(track["name"]), route, mount, written)


def _tidy(value: Any) -> Any:
    """`value` with keys such as "Start frequency" as `start_frequency`, and without blank ones."""
    if isinstance(value, list | tuple):
        return [_tidy(item) for item in value]
    if isinstance(value, int | float) and not abs(value) < LARGEST:
        raise SarflowError(f"{value!r:.30} is too large for any quantity in a description. Give SI units.")
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if not isinstance(value, Mapping):
        return _tidy(value.tolist()) if hasattr(value, "tolist") else value
    tidied: dict[str, Any] = {}
    for key, item in value.items():
        if (name := re.sub(r"[ -]+", "_", str(key).strip().lower())) in tidied:
            raise SarflowError(f"The key {name!r} is given twice. Keep one.")
        if item is not None:
            tidied[name] = _lower(item) if name in ("decimal", "mode") else _tidy(item)
    return tidied
