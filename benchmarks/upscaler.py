"""A small super-resolution network for pictures from 0 to 1, trained here on the zoo's photographs.

It has no batch norm, so nothing in it shows the scale of its inputs.
"""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

WIDTH, BLOCKS, STEPS, CROP = 32, 4, 1500, 48


class Residual(nn.Sequential):
    def __init__(self) -> None:
        super().__init__(_conv(WIDTH, WIDTH), nn.ReLU(), _conv(WIDTH, WIDTH))

    def forward(self, features: Tensor) -> Tensor:
        branch: Tensor = super().forward(features)
        return features + branch


class Upscaler(nn.Module):
    """Doubles each side, in the manner of EDSR (Lim et al., 2017)."""

    def __init__(self) -> None:
        super().__init__()
        self.head = _conv(3, WIDTH)
        self.body = nn.Sequential(*(Residual() for _ in range(BLOCKS)), _conv(WIDTH, WIDTH))
        self.upsampler = _conv(WIDTH, 4 * WIDTH)
        self.tail = _conv(WIDTH, 3)

    def forward(self, pictures: Tensor) -> Tensor:
        features = self.head(pictures)
        features = features + self.body(features)
        larger: Tensor = self.tail(F.pixel_shuffle(self.upsampler(features), 2))
        return larger


def _conv(inputs: int, outputs: int) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, 3, padding=1)


def halved(pictures: Tensor) -> Tensor:
    return F.interpolate(pictures, scale_factor=0.5, mode="bicubic", antialias=True).clamp(0, 1)


def trained_upscaler(zoo: Any, folder: Path) -> nn.Module:
    """The weights are kept in ``folder``, since training takes a few minutes."""
    torch.manual_seed(0)
    model = Upscaler()
    path = folder / "upscaler.pt"
    if not path.exists():
        _train(model, zoo.images("imagenet/calibration"))
        torch.save(model.state_dict(), path)
    model.load_state_dict(torch.load(path))
    return model.eval()


@torch.enable_grad()
def _train(model: nn.Module, photographs: Tensor) -> None:
    optimizer = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 2e-3, total_steps=STEPS)
    for _ in range(STEPS):
        top, left = torch.randint(photographs.shape[-1] - CROP, (2,)).tolist()
        rows = torch.randint(len(photographs), (8,))
        crops = photographs[rows, :, top : top + CROP, left : left + CROP]
        optimizer.zero_grad()
        F.l1_loss(model(halved(crops)), crops).backward()
        optimizer.step()
        schedule.step()


@torch.no_grad()
def psnr(model: nn.Module, pictures: Tensor) -> float:
    restored = model(halved(pictures)).clamp(0, 1)
    return float(-10 * (restored - pictures).square().mean((1, 2, 3)).log10().mean())
