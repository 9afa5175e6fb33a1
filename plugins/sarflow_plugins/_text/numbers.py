"""The number or the time in one field of a table, in any of the usual notations."""

from __future__ import annotations

import datetime
import math
import re

_LONGEST_FIELD = 80
_REAL = r"(?:\d{1,3}(?:[ ',.]\d{3})+(?:[.,]\d+)?|\d+\.?|\d*[.,]\d+)(?:[eE][-+]?\d+)?"
_COMPLEX = rf"[-+]?{_REAL}(?: ?[-+] ?-?{_REAL})?[ij]"
# NumPy puts complex numbers in brackets. A real one in brackets may be an accountant's negative, and is refused.
_NUMBER = re.compile(rf"[-+]?(?:{_REAL}|nan|inf)|{_COMPLEX}|\({_COMPLEX}\)", re.IGNORECASE)
_CLOCK = re.compile(r"(\d{1,2}):(\d\d):(\d\d(?:[.,]\d+)?)")
_DATE = re.compile(r"\d{4}[-/]\d\d[-/]\d\d[T ]\d\d:\d\d.*")
GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark} ']\d{{3}})+") for mark in ".,"}
"""By mark: a whole number whose thousands that mark parts."""


def is_number(field: str) -> bool:
    return len(field) <= _LONGEST_FIELD and _NUMBER.fullmatch(field) is not None


def parse_time(text: str) -> float | None:
    """Seconds since midnight for a clock time, or since 1970 for an ISO 8601 date, by default in UTC."""
    if clock := _CLOCK.fullmatch(text):
        return 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
    try:
        moment = datetime.datetime.fromisoformat(text.replace("/", "-")) if _DATE.fullmatch(text) else None
        return None if moment is None else moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()
    except (ValueError, OverflowError):
        return None


def parse_number(text: str, comma: bool) -> complex | None:
    """None unless `text` is a number. With `comma`, a comma marks the decimals and a point the thousands."""
    if not is_number(text):
        return None
    point, group = (",", ".") if comma else (".", ",")
    if group in text and not GROUPED[group].fullmatch(text.partition(point)[0]):
        return None
    plain = re.sub(f"[{group} '()]", "", text).replace(point, ".").replace("+-", "-")
    try:
        return complex(re.sub("[iI]$", "j", plain))
    except ValueError:
        return complex(math.nan)
