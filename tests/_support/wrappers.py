"""Focusers as a stranger would write them, which hand the work to a built-in one."""

import sarflow as sf
from sarflow._core.plugins.registry import registry
from sarflow.plugin import Focuser, Operator


class Wrapped(Operator):
    """Only what an operator must have, so its graphs are the default ones."""

    def __init__(self, inner):
        super().__init__(inner.signal_shape, inner.coords)
        self.inner = inner

    def _forward(self, signal):
        return self.inner.forward(signal)

    def _adjoint(self, image):
        return self.inner.adjoint(image)


class Mine(Focuser):
    name, summary, accepts = "mine", "Another's work", "any echoes"

    def operator(self, echoes, imaging, options):
        method = "backprojection" if self.uses_grid else "range-doppler"
        return Wrapped(sf.operator(echoes, method, imaging.grid, imaging.window))


def register(monkeypatch, base=Mine, **members):
    """Make a subclass of `base` known until the test ends."""
    monkeypatch.setattr(registry(), "entries", registry().entries)
    sf.plugin.register(type("Variant", (base,), members))
