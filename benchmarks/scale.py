"""Time and memory on torchvision's models (random weights), and at ten times the usual sizes.

Each case runs in a process of its own, so that its peak memory is its own.
"""

import argparse
import warnings

import torch
from torch import nn
from torchvision.models import get_model

import frappe_compress as fc
from benchmarks.measure import in_own_process, measure
from recipes.common import count_macs, for_inference, header, row

# name: calibration images at 224×224
ZOO = {"resnet18": 32, "resnet50": 256, "vgg16_bn": 16, "mobilenet_v2": 32, "densenet121": 32}
ZOO |= {"convnext_tiny": 32, "lraspp_mobilenet_v3_large": 32}
# name: (channels, layers, calibration images at 16×16)
STACKS = {"usual": (64, 10, 1024), "10× layer size": (202, 10, 1024)}
STACKS |= {"10× layer count": (64, 100, 1024), "10× calibration": (64, 10, 10240)}


def stack(channels: int, layers: int) -> nn.Module:
    convs = [nn.Conv2d(channels if n else 3, channels, 3, padding=1) for n in range(layers + 1)]
    for conv in convs:
        nn.init.kaiming_normal_(conv.weight)
    body = [part for conv in convs for part in (conv, nn.ReLU())]
    return nn.Sequential(*body, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(channels, 10))


def run(name: str) -> list[object]:
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    if name in STACKS:
        model, count, size = stack(*STACKS[name][:2]), STACKS[name][2], 16
    else:
        options = {"weights_backbone": None} if name.startswith("lraspp") else {}
        model, count, size = get_model(name, **options), ZOO[name], 224
        with torch.no_grad():  # give batch norm true statistics, as training would
            for module in model.modules():
                if isinstance(module, nn.BatchNorm2d):
                    module.momentum = None
            model.train()(torch.randn(4, 3, size, size))
    dense = count_macs(for_inference(model), (1, 3, size, size))
    batches = (torch.randn(16, 3, size, size) for _ in range(count // 16))
    layer = "features.*" if name.startswith("convnext") else None  # most of its cost is linear
    cost = measure(
        lambda: fc.compress(
            model, layer, rank=fc.Budget(macs=0.5), calibration=batches, progress=False
        )
    )
    return [
        name,
        count,
        f"{100 * count_macs(model, (1, 3, size, size)) / dense:.1f}",
        round(cost.seconds),
        cost.peak_mb / 1000,
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*ZOO, *STACKS])
    header("Model", "Calibration images", "MACs left (%)", "Seconds", "Peak GB")
    for name in parser.parse_args().cases:
        row(*in_own_process(run, name))


if __name__ == "__main__":
    main()
