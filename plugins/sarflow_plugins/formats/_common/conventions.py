"""The CF conventions, by which xarray and netCDF tools change values according to their attributes.

A user's attributes must change nothing. Those that a reader would act on are therefore stored out of its sight, as
JSON in one attribute, and the only convention that a written file calls on is that for times.
"""

import datetime
import json
import os
from collections.abc import Callable, Collection, Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from sarflow import SarflowError

_PACKED = "sarflow_attributes"
_SCALING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
_ACTIVE = {*_SCALING, "valid_min", "valid_max", "valid_range", "calendar", "dtype", "coordinates", "bounds", _PACKED}
_TIME_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_EPOCH = " since 1970-01-01"


def plain(attributes: Mapping[Any, Any], owner: Hashable) -> dict[str, Any]:
    """`attributes` as JSON would give them back. Dates, durations, paths and complex numbers become text."""
    result: dict[str, Any] = {}
    for key, value in attributes.items():
        try:
            result |= json.loads(json.dumps({key: value}, default=_for_json))
        except (TypeError, ValueError) as error:
            raise SarflowError(
                f"The attribute {key!r} of {owner} is not plain JSON: {error}. "
                "Convert it to numbers, text, lists and dicts, or remove it."
            ) from None
    return result


def _for_json(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray):
        if value.dtype.kind in "Mm":
            return value.astype(str).tolist() if value.dtype.kind == "M" else np.vectorize(str, "O")(value).tolist()
        if value.dtype.kind in "biufcUO":
            return value.tolist()
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, datetime.timedelta | complex):
        return str(value)
    raise TypeError(f"it holds a {type(value).__name__}")


def packed(attributes: Mapping[str, Any], fits: Callable[[str, Any], bool] = lambda *_: True) -> dict[str, Any]:
    """Plain `attributes`, with those that a reader would act on, or that no attribute of the file `fits`, put away."""

    def is_shown(key: str, value: Any) -> bool:
        is_date = key == "units" and (not isinstance(value, str) or "since" in value)
        return fits(key, value) and not (is_date or key in _ACTIVE or key.startswith("_"))

    shown = {key: value for key, value in attributes.items() if is_shown(key, value)}
    hidden = {key: value for key, value in attributes.items() if key not in shown}
    return shown | ({_PACKED: json.dumps(hidden)} if hidden else {})


def encoded(name: Hashable, variable: xr.Variable, fits: Callable[[str, Any], bool] = lambda *_: True) -> xr.Variable:
    """`variable` with `packed` attributes and no encoding. Times become whole counts of their own unit."""
    attributes = plain(variable.attrs, name)
    if variable.dtype.kind not in "Mm":
        data = variable.data if variable.chunks is not None else variable.values
        return xr.Variable(variable.dims, data, packed(attributes, fits))
    if not isinstance(variable.dtype, np.dtype):
        raise SarflowError(f"{name} holds dates with a time zone. Convert them to UTC, as datetime64.")
    unit = np.datetime_data(variable.dtype)[0]
    dtype = np.dtype(f"{variable.dtype.kind}8[{(unit := unit if unit in _TIME_UNITS else 's')}]")
    if dtype.kind == "M":
        meaning = {"units": _TIME_UNITS[unit] + _EPOCH, "calendar": "proleptic_gregorian"}
    else:
        meaning = {"units": _TIME_UNITS[unit], "dtype": str(dtype)}
    attributes = packed(attributes, lambda key, value: key != "units" and fits(key, value))
    return xr.Variable(variable.dims, variable.data.astype(dtype).astype(np.int64), attributes | meaning)


def decoded(stored: xr.Dataset, literal: Collection[Hashable] = ()) -> xr.Dataset:
    """The dataset that was saved, from one that was opened with `decode_cf=False`. Lazy variables stay lazy.

    The variables named in `literal` were never scaled or masked, whatever their attributes say.
    """
    stored, aside = stored.copy(), {}
    for name in literal:
        attributes = stored.variables[name].attrs
        is_time = "calendar" in attributes or "dtype" in attributes
        keys = _SCALING if is_time and stored.variables[name].dtype.kind in "if" else (*_SCALING, "units")
        aside[name] = {key: attributes.pop(key) for key in keys if key in attributes}
    # The unit of a count from the epoch is the dates' own. Other dates take xarray's usual one.
    dates: Any = {
        name: xr.coders.CFDatetimeCoder(time_unit="s" if str(each.attrs.get("units")).endswith(_EPOCH) else "ns")
        for name, each in stored.variables.items()
    }
    spans: Any = dict.fromkeys(stored.variables, xr.coders.CFTimedeltaCoder(decode_via_units=False))
    dataset = xr.decode_cf(stored, decode_times=dates, decode_timedelta=spans)
    for name, variable in dataset.variables.items():
        variable.attrs = _unpacked(variable.attrs) | aside.get(name, {})
    dataset.attrs = _unpacked(dataset.attrs)
    return dataset


def _unpacked(attributes: Mapping[Any, Any]) -> dict[Any, Any]:
    shown = dict(attributes)
    hidden = json.loads(shown.pop(_PACKED, "{}"))
    return shown | hidden
