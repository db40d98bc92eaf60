"""Train the dense AlexNet on CIFAR-10. An interrupted run resumes from its last epoch."""

import argparse
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import save_file
from torch.nn import functional as F

from frappe_compress.data import Batches, cifar10
from models import AlexNet


def train(data: Batches, output: Path, width: int, epochs: int = 24, bf16: bool = False) -> None:
    torch.manual_seed(0)
    model = AlexNet(width)
    model.to(memory_format=torch.channels_last)
    optimizer = torch.optim.SGD(model.parameters(), 0.05, 0.9, weight_decay=1e-3, nesterov=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimizer, 0.05, epochs * len(data), pct_start=0.2, cycle_momentum=False
    )
    parts: tuple[Any, ...] = (model, optimizer, schedule)
    output.parent.mkdir(parents=True, exist_ok=True)
    progress = output.with_suffix(".resume")
    if progress.exists():
        for part, state in zip(parts, torch.load(progress), strict=True):
            part.load_state_dict(state)
    for epoch in range(schedule.last_epoch // len(data), epochs):
        torch.manual_seed(epoch)
        data.seed = epoch
        total = 0.0
        for images, labels in data:
            with torch.autocast("cpu", torch.bfloat16, enabled=bf16):
                loss = F.cross_entropy(model(images), labels)
            optimizer.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(model.parameters(), 2.0)
            optimizer.step()
            schedule.step()
            total += loss.item()
        torch.save([part.state_dict() for part in parts], progress.with_suffix(".tmp"))
        progress.with_suffix(".tmp").replace(progress)
        print(f"epoch {epoch + 1}/{epochs}: loss {total / len(data):.3f}", flush=True)
    save_file({key: value.contiguous() for key, value in model.state_dict().items()}, output)
    progress.unlink()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path, help="the .safetensors file to write")
    parser.add_argument("--data", help="CIFAR-10 folder (default: $CIFAR10_DIR, else a download)")
    parser.add_argument("--width", type=int, default=128, help="width of the classifier")
    parser.add_argument("--epochs", type=int, default=24)
    parser.add_argument("--bf16", action="store_true", help="mixed precision, for CPUs with AMX")
    args = parser.parse_args()
    train(cifar10(args.data).train, args.output, args.width, args.epochs, args.bf16)


if __name__ == "__main__":
    main()
