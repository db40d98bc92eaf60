"""Tune timm's ResNet-18 to CIFAR-10 at 64 pixels, and then get its fastest file in one call."""

from dataclasses import replace
from pathlib import Path

import timm
import torch
from torch import nn
from torch.nn import functional as F

import frappe_compress as fc
from frappe_compress.data import Batches, cifar10
from recipes.common import arguments

SIDE, EPOCHS = 64, 4


def enlarged(data: Batches) -> Batches:
    return replace(data, images=F.interpolate(data.images, SIDE, mode="bilinear"))


def tune(model: nn.Module, train: Batches, epochs: int, lr: float = 2e-3) -> None:
    model.to(memory_format=torch.channels_last).train()
    device = next(model.parameters()).device
    optimizer = torch.optim.AdamW(model.parameters(), lr, weight_decay=0.05, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, lr, epochs * len(train))
    in_bfloat16 = device.type == "cuda" or torch.cpu._is_avx512_bf16_supported()
    for epoch in range(epochs):
        for images, labels in train:
            with torch.autocast(device.type, torch.bfloat16, enabled=in_bfloat16):
                loss = F.cross_entropy(model(images.to(device)), labels.to(device))
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            schedule.step()
        print(f"epoch {epoch + 1}: loss {loss.item():.3f}", flush=True)
    model.eval()


def tuned_resnet(train: Batches, folder: Path) -> nn.Module:
    """The weights are kept in ``folder``, so that a second run need not train."""
    torch.manual_seed(0)
    weights = folder / "resnet18_cifar10.safetensors"
    model: nn.Module = timm.create_model("resnet18.a1_in1k", not weights.exists(), num_classes=10)
    model.to("cuda" if torch.cuda.is_available() else "cpu")
    if not weights.exists():
        tune(model, train, EPOCHS)
        fc.save(model, weights)
    return fc.load(model, weights).eval()


def main() -> None:
    args = arguments(__doc__).parse_args()
    train, _, test = map(enlarged, cifar10(args.data))
    model = tuned_resnet(train, args.output)
    print(f"The tuned model scores {fc.evaluate(model, test):.2f}.")

    batch = next(iter(train))[0][:8]
    result = fc.fastest(
        model, train, args.output / "resnet18.onnx", drop=1.0, epochs=1, example_input=batch
    )

    print(result)
    print(f"The torch model behind the file scores {fc.evaluate(result.model, test):.2f}.")


if __name__ == "__main__":
    main()
