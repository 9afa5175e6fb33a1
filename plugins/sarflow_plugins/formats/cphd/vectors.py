"""One channel's per-vector parameters, checked, and in the local frame."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sarflow.plugin import LocalFrame, Real, warn
from sarflow_plugins.formats.nga.collection import FARTHEST, Motion

BORESIGHT = "SarflowBoresight"
"""An added PVP: where the antenna points, in ECEF."""
_VECTORS = ("TxPos", "RcvPos", "SRPPos", "TxVel", "RcvVel", BORESIGHT)
_NEEDED = ("TxPos", "RcvPos", "SRPPos", "FX1", "FX2", "SC0", "SCSS")
_DEFAULTS = {"AmpSF": 1.0} | dict.fromkeys(
    ("TxTime", "TxVel", "RcvVel", "aFDOP", "aFRR1", "aFRR2", "TOA1", "TOA2"), 0.0
)


@dataclass(frozen=True, eq=False)
class Vectors:
    values: Mapping[str, Real]
    """By their names in the standard. Those of an unusable vector are interpolated from its neighbours."""
    is_usable: NDArray[np.bool]
    motion: Motion
    srp: Real
    """The stabilization reference point, `(pulse, xyz)`."""

    @classmethod
    def of(cls, pvps: NDArray[np.void], frame: LocalFrame, channel: str) -> Vectors:
        names = pvps.dtype.names or ()
        if missing := [name for name in _NEEDED if name not in names]:
            raise ValueError(f"it lacks the per-vector parameter {missing[0]}")
        values = {}
        for name in (*_NEEDED, *_DEFAULTS, *({BORESIGHT} & set(names))):
            shape = (len(pvps), 3) if name in _VECTORS else (len(pvps),)
            values[name] = pvps[name].astype(float) if name in names else np.full(shape, _DEFAULTS[name])
            if values[name].shape != shape:
                raise ValueError(f"its per-vector parameter {name} has the wrong format")
        is_normal = pvps["SIGNAL"] == 1 if "SIGNAL" in names else np.ones(len(pvps), bool)
        is_usable = np.all([is_normal, *(_is_finite(values[name]) for name in (*_NEEDED, "AmpSF"))], axis=0)
        if not is_usable.any():
            raise ValueError(f"channel {channel!r} has no vector with a SIGNAL of 1 and finite parameters")
        if lost := np.count_nonzero(is_normal & ~is_usable):
            warn(f"{lost} vector(s) of channel {channel!r} have non-finite parameters, and are read as zeros.")
        values = {name: _filled(value, is_usable & _is_finite(value)) for name, value in values.items()}
        if not ((values["FX1"] > 0) & (values["FX2"] > values["FX1"]) & (values["SCSS"] > 0)).all():
            raise ValueError(f"channel {channel!r} breaks the rules 0 < FX1 < FX2 and SCSS > 0")
        places = np.stack([values[name] for name in ("TxPos", "RcvPos", "SRPPos")])
        if np.abs(places).max() > FARTHEST:
            raise ValueError(f"channel {channel!r} has a position that is nowhere near the Earth")
        local, velocity = frame.from_ecef(places), np.stack([values["TxVel"], values["RcvVel"]]) @ frame.axes.T
        return cls(values, is_usable, Motion(values["TxTime"], local[:2], velocity), local[2])

    def __getitem__(self, name: str) -> Real:
        return self.values[name]

    @property
    def center_frequency(self) -> Real:
        return (self["FX1"] + self["FX2"]) / 2

    @property
    def bandwidth(self) -> Real:
        return self["FX2"] - self["FX1"]


def _is_finite(values: Real) -> NDArray[np.bool]:
    return np.asarray(np.isfinite(values).reshape(len(values), -1).all(axis=1))


def _filled(values: Real, is_known: NDArray[np.bool]) -> Real:
    if is_known.all() or not is_known.any():
        return np.nan_to_num(values, posinf=0, neginf=0)
    index, columns = np.arange(len(values)), values.reshape(len(values), -1).T
    return np.stack([np.interp(index, index[is_known], each[is_known]) for each in columns], 1).reshape(values.shape)
