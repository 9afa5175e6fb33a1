"""Where a task does its arithmetic."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

from sarflow._core.base.errors import SarflowError
from sarflow._core.runtime.cluster import DeviceFunction
from sarflow._core.runtime.threads import thread_count

if TYPE_CHECKING:
    from torch import Tensor

    from sarflow._core.base.arrays import Complex


class Device:
    """The `device` of a verb. It is only a name, so each worker takes it to mean its own GPU.

    Attributes:
        name: As the user gave it, such as "cuda:1".
        kind: One of "cpu", "cuda" and "torch-cpu".
    """

    def __init__(self, name: str = "cpu") -> None:
        if not (isinstance(name, str) and re.fullmatch(r"cpu|torch-cpu|cuda(:(0|[1-9][0-9]?))?", name)):
            raise SarflowError(f"device must be 'cpu', 'cuda', 'cuda:N' or 'torch-cpu', not {name!r:.60}.")
        self.name = name
        self.kind = name.partition(":")[0]

    def __repr__(self) -> str:
        return f"Device({self.name!r})"

    def __dask_tokenize__(self) -> str:
        return repr(self)

    @property
    def uses_torch(self) -> bool:
        """Whether the work is done in torch, as on every kind but "cpu"."""
        return self.kind != "cpu"

    def require(self, *packages: str) -> None:
        """Raise a `SarflowError` unless the device, and any further `packages`, are there wherever its tasks run."""
        if self.uses_torch:
            from sarflow._core.runtime.placement import require

            require(self.name, ("torch", *packages))

    def task(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function`, marked so that a dask task that calls it asks for a GPU where workers declare one."""
        return DeviceFunction(function) if self.uses_torch else function

    def tensor(self, array: Any) -> Tensor:
        """A torch copy of a numpy array, on the device."""
        import numpy as np
        import torch

        return torch.tensor(np.ascontiguousarray(array), device="cpu" if self.kind == "torch-cpu" else self.name)

    def fft(
        self,
        array: Complex,
        axes: tuple[int, ...] = (0,),
        *,
        inverse: bool = False,
        norm: Literal["backward", "forward"] = "backward",
        overwrite: bool = False,
    ) -> Complex:
        """The FFT of a numpy array, as one. With `overwrite`, `array` may be destroyed."""
        if self.uses_torch:
            import torch

            transform = torch.fft.ifftn if inverse else torch.fft.fftn
            return transform(self.tensor(array), dim=axes, norm=norm).contiguous().numpy(force=True)
        from scipy import fft

        transform = fft.ifftn if inverse else fft.fftn
        return transform(array, axes=axes, norm=norm, overwrite_x=overwrite, workers=thread_count())


CPU = Device()
