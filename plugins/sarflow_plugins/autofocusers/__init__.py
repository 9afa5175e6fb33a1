"""Built-in autofocusers."""

from typing import Any

from sarflow.plugin import Autofocuser, hookimpl
from sarflow_plugins.autofocusers.auto import Auto
from sarflow_plugins.autofocusers.fpa import Fpa
from sarflow_plugins.autofocusers.mea import AbwMea, Mea
from sarflow_plugins.autofocusers.mea_2d import Mea2d
from sarflow_plugins.autofocusers.pga import Pga
from sarflow_plugins.autofocusers.track import Track
from sarflow_plugins.autofocusers.wls import Mwls, Wls


@hookimpl
def sarflow_plugins() -> list[Autofocuser[Any]]:
    return [Auto(), Fpa(), Mea(), AbwMea(), Mea2d(), Pga(), Wls(), Mwls(), Track()]
