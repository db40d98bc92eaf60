"""Compress DnCNN, fine-tune it on noisy patches with a loss of its own, and score it by PSNR."""

import copy

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, Dataset

import frappe_compress as fc
from recipes.common import before_and_after, tuning_arguments, zoo_module


class Noisy(Dataset[tuple[Tensor, Tensor]]):
    """Patches, turned at random and with fresh noise. The target is the noise, as DnCNN needs."""

    def __init__(self, clean: Tensor) -> None:
        self.clean = clean

    def __len__(self) -> int:
        return len(self.clean)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        turn = int(torch.randint(8, ()))
        clean = self.clean[index].rot90(turn, (1, 2))
        clean = clean.mT if turn >= 4 else clean
        noise = torch.randn(clean.shape) * 25 / 255
        return clean + noise, noise


def psnr(model: nn.Module, data: DataLoader[tuple[Tensor, Tensor]]) -> float:
    errors = [F.mse_loss(model(noisy), noise) for noisy, noise in data]
    return float(-10 * torch.stack(errors).mean().log10())


def main() -> None:
    args = tuning_arguments(__doc__, reduction=4.5, epochs=45)
    zoo = zoo_module(args.zoo)
    task, clean = zoo.TASKS["dncnn"], zoo.images("grey/calibration")
    train, validation = DataLoader(Noisy(clean[16:]), 2, True), DataLoader(Noisy(clean[:16]), 4)
    dense = task.model().to(memory_format=torch.channels_last)
    model = fc.compress(
        copy.deepcopy(dense), rank=fc.Budget(macs=1 / args.reduction), calibration=train
    )
    with before_and_after(task, dense, model):
        fc.finetune(
            model,
            train,
            epochs=args.epochs,
            teacher=dense,
            loss=F.mse_loss,
            metric=psnr,
            validation=validation,
            precision=args.precision,
        )


if __name__ == "__main__":
    main()
