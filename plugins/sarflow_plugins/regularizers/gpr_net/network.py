"""GPR-Net (Cho and others, 2025), for an image X in real and imaginary channels and a geometry g:

    Y_base = X + UNet(X, g),    (W, b) = K(g),    Y = Y_base + conv(Y_base; W, b).

Every block of the U-Net is modulated by FiLM: (1 + α(g)) F + β(g).
"""

import contextlib
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from sarflow_plugins.regularizers.gpr_net.frame import window
from sarflow_plugins.regularizers.gpr_net.recipe import Architecture

RIM = 4
"""Pixels at each edge of a crop, where the U-Net sees too little, that are left out of the result."""
_HIDDEN = 32


class Block(nn.Module):
    def __init__(self, before: int, after: int, stride: int = 1) -> None:
        super().__init__()
        self.convolution = nn.Conv2d(before, after, 3, stride, 1, bias=False)
        self.norm = nn.GroupNorm(2, after)
        self.film = nn.Linear(_HIDDEN, 2 * after)

    def forward(self, features: Tensor, code: Tensor) -> Tensor:
        alpha, beta = self.film(code)[..., None, None].chunk(2, dim=1)
        return functional.silu(torch.addcmul(beta, 1 + alpha, self.norm(self.convolution(features))))


class UNet(nn.Module):
    def __init__(self, width: int, levels: int, conditions: int) -> None:
        super().__init__()
        widths = [width * 2**level for level in range(levels - 1)]
        self.code = _perceptron(conditions)
        self.first = Block(2, width)
        self.down = nn.ModuleList(Block(fine, 2 * fine, stride=2) for fine in widths)
        self.across = nn.ModuleList(Block(2 * fine, 2 * fine) for fine in widths)
        self.narrow = nn.ModuleList(nn.Conv2d(2 * fine, fine, 1) for fine in reversed(widths))
        self.up = nn.ModuleList(Block(2 * fine, fine) for fine in reversed(widths))
        self.last = nn.Conv2d(width, 2, 1)
        _clear(self.last)

    def forward(self, image: Tensor, geometry: Tensor) -> Tensor:
        code = self.code(geometry)
        features, skips = self.first(image.contiguous(memory_format=torch.channels_last), code), []
        for down, across in zip(self.down, self.across, strict=True):
            skips.append(features)
            features = across(down(features, code), code)
        for narrow, up in zip(self.narrow, self.up, strict=True):
            features = functional.interpolate(narrow(features), scale_factor=2, mode="bilinear")
            features = up(torch.cat([features, skips.pop()], dim=1), code)
        # Features are of order 1 and the correction is a few hundredths of the peak.
        return 0.1 * self.last(features)


class KernelPredictor(nn.Module):
    """Starts from the kernel of the analytic window, so that the linear part is right from the first step."""

    analytic: Tensor
    envelope: Tensor

    def __init__(self, side: int, conditions: int) -> None:
        super().__init__()
        self.code, self.taps, self.bias = (
            _perceptron(conditions),
            nn.Linear(_HIDDEN, 4 * side**2),
            nn.Linear(_HIDDEN, 2),
        )
        _clear(self.taps)
        _clear(self.bias)
        offsets = np.arange(side) - side // 2
        response = np.fft.ifft2(window(256)).real[np.ix_(offsets, offsets)]
        response[side // 2, side // 2] -= 1
        analytic = np.multiply.outer(np.eye(2), response)
        # Adam moves all weights alike, but the taps of a smooth filter fall away from the middle.
        envelope = 1e-3 / (1 + (offsets[:, None] ** 2 + offsets**2) / 36)
        self.register_buffer("analytic", torch.tensor(analytic, dtype=torch.float32), persistent=False)
        self.register_buffer("envelope", torch.tensor(envelope, dtype=torch.float32), persistent=False)

    def forward(self, geometry: Tensor) -> tuple[Tensor, Tensor]:
        """W, `(batch, 2, 2, side, side)`, and b, `(batch, 2)`."""
        code = self.code(geometry)
        return self.analytic + self.envelope * self.taps(code).view(-1, *self.analytic.shape), 1e-3 * self.bias(code)


class Network(nn.Module):
    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.reach, self.conditions = architecture.kernel // 2, 6 if architecture.sees_support else 3
        self.unet = UNet(architecture.width, architecture.levels, self.conditions)
        self.predictor = KernelPredictor(architecture.kernel, self.conditions)

    def peak(self, canvas: Tensor) -> Tensor:
        """Each crop's strongest pixel. Dividing by it, phase and all, frees the network of both level and phase."""
        crop = _inner(canvas, self.reach).flatten(1)
        return crop.gather(1, crop.abs().argmax(dim=1, keepdim=True))[..., None]

    def kept(self, canvas: Tensor) -> Tensor:
        """The part of a canvas that the result covers."""
        return _inner(canvas, self.reach + RIM)

    def forward(self, canvas: Tensor, geometry: Tensor) -> Tensor:
        """The `kept` part of the result for complex canvases, `(batch, row, column)`, divided by their `peak`."""
        image, geometry = torch.stack([canvas.real, canvas.imag], dim=1), geometry[:, : self.conditions]
        base = image + functional.pad(self.unet(_inner(image, self.reach), geometry), [self.reach] * 4)
        kernel, bias = self.predictor(geometry)
        shape = base.shape[-2:]
        spectrum = (torch.fft.rfft2(kernel, shape) * torch.fft.rfft2(base)[:, None]).sum(dim=2)
        # The kernel's middle lies `reach` taps from its origin, which delays the product by as much.
        valid = torch.fft.irfft2(spectrum, shape)[..., 2 * self.reach :, 2 * self.reach :]
        result = self.kept(base) + _inner(valid, RIM) + bias[..., None, None]
        return torch.complex(result[:, 0], result[:, 1])


def loss(result: Tensor, target: Tensor) -> Tensor:
    """Complex L1 plus half the magnitudes' L1."""
    return torch.view_as_real(result - target).abs().mean() + 0.5 * (result.abs() - target.abs()).abs().mean()


@contextlib.contextmanager
def threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _inner(image: Tensor, margin: int) -> Tensor:
    return image[..., margin:-margin, margin:-margin]


def _perceptron(inputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, _HIDDEN), nn.SiLU(), nn.Linear(_HIDDEN, _HIDDEN), nn.SiLU())


def _clear(layer: nn.Module) -> None:
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
