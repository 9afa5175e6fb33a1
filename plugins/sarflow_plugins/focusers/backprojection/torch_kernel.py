"""`kernel.py` in torch: backprojection, its correlation with an image, and its adjoint."""

from collections.abc import Iterator

import torch
from torch import Tensor

from sarflow.plugin import Device, Real
from sarflow_plugins.focusers.backprojection.kernel import bounding_ball
from sarflow_plugins.focusers.backprojection.pulses import Pulses
from sarflow_plugins.focusers.backprojection.torch_tables import Tables, scatter_add, table_width

# Pixels and bins, times pulses, in one batch. Each takes about 150 bytes.
_BATCH = {"cuda": 2**22, "torch-cpu": 2**18}


def backproject(profiles: Tensor, pulses: Pulses, points: Real, device: Device) -> Tensor:
    """The sum of every pulse's part at `points(row, column, xyz)`."""
    image = profiles.new_zeros(points.shape[:2])
    for _, parts in _parts(profiles, pulses, points, device):
        image += parts.sum(dim=0).view(image.shape)
    return image


def correlate(profiles: Tensor, pulses: Pulses, points: Real, image: Tensor, device: Device) -> Tensor:
    """`Σ_x conj(image(x)) · part(x)` for each pulse."""
    sums = profiles.new_zeros(len(pulses), dtype=torch.complex128)
    for some, parts in _parts(profiles, pulses, points, device):
        sums[some] = (parts * image.flatten().conj()).sum(dim=1)
    return sums


def project(profiles: Tensor, pulses: Pulses, points: Real, image: Tensor, device: Device) -> None:
    """Add to `profiles` the adjoint of `backproject`, applied to `image`."""
    places = device.tensor(points.reshape(-1, 3))
    for some, tables in batches(pulses, points, len(places), device):
        entries, fraction, carrier = _locate(tables, places)
        values = image.flatten() * carrier.conj()
        table = profiles.new_zeros((4, len(entries), tables.width + 1))
        for power in table:
            scatter_add(power, entries, values)
            values = values * fraction
        tables.add_adjoint(profiles[some], table.permute(1, 2, 0))


def batches(pulses: Pulses, points: Real, load: int, device: Device) -> Iterator[tuple[slice, Tables]]:
    """Runs of pulses that fit the device's memory, if each needs `load` values beside its table."""
    ball = bounding_ball(points)
    count = max(_BATCH[device.kind] // (load + table_width(pulses, ball[1])), 1)
    for start in range(0, len(pulses), count):
        some = slice(start, start + count)
        yield some, Tables(pulses[some], ball, device)


def _parts(profiles: Tensor, pulses: Pulses, points: Real, device: Device) -> Iterator[tuple[slice, Tensor]]:
    places = device.tensor(points.reshape(-1, 3))
    for some, tables in batches(pulses, points, len(places), device):
        entries, fraction, carrier = _locate(tables, places)
        table = tables.tabulate(profiles[some])
        values = table[..., 3].gather(1, entries)
        for power in (2, 1, 0):
            values = values * fraction + table[..., power].gather(1, entries)
        yield some, values * carrier


def _locate(tables: Tables, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Over `(pulse, point)`: the table's entry, the place within that bin, and `gain · exp(2jπ turn)`."""
    fields = {name: values[:, None] for name, values in tables.fields.items()}
    outward, inward = points - fields["tx"], points - fields["rx"]
    to_tx, to_rx = outward.norm(dim=2), inward.norm(dim=2)
    distance = (to_tx + to_rx) / 2 - fields["reference_range"]
    drift = _dot(outward, fields["tx_drift"]) / (to_tx + 1e-12) + _dot(inward, fields["rx_drift"]) / (to_rx + 1e-12)
    place, turn = (distance - drift / 2) * fields["bins_per_metre"], distance * fields["turns_per_metre"]
    angle = (turn - turn.round()).float() * (2 * torch.pi)
    carrier = torch.complex(angle.cos(), angle.sin())
    if tables.beam_null > 0:
        cosine, sine = _dot(outward, fields["ahead"]), _dot(outward, fields["aside"])
        scale = (cosine**2 + sine**2 + 1e-30).rsqrt()
        chord = (sine * scale) ** 2 + (cosine * scale - 1) ** 2
        carrier *= (1 - chord / (2 * tables.beam_null)).clamp(min=0).square().float()
    whole = place.floor()
    return tables.entries(whole.long()), (place - whole).float(), carrier


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return torch.einsum("pnk,pk->pn", first, second[:, 0])
