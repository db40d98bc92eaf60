"""Compress W-Net, distil it from the dense model on unlabelled crops, and score it by Dice."""

import copy

import torch
from torch.utils.data import DataLoader

import frappe_compress as fc
from recipes.common import before_and_after, tuning_arguments, zoo_tasks


def main() -> None:
    args = tuning_arguments(__doc__, reduction=3, epochs=3)
    task = zoo_tasks(args.zoo)["wnet"]
    # The network is convolutional throughout, so small crops teach it as well and cost less.
    tiles = task.calibration().unfold(2, 128, 128).unfold(3, 128, 128)
    crops = tiles.permute(0, 2, 3, 1, 4, 5).flatten(0, 2)
    train, validation = DataLoader(crops[32:], 4, shuffle=True), crops[:32]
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
            validation=validation,
            precision=args.precision,
        )


if __name__ == "__main__":
    main()
