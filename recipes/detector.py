"""Compress YOLOv5n, distil its detections on unlabelled images, and score it by mAP."""

import copy

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset
from torchvision.transforms import v2

import frappe_compress as fc
from recipes.common import (
    before_and_after,
    convolutions,
    detection_scores,
    tuning_arguments,
    zoo_tasks,
)


class Crops(Dataset[Tensor]):
    """Random parts of a few images. The teacher labels whatever it sees, so any change is fine."""

    def __init__(self, images: Tensor) -> None:
        self.images = images
        self.change = v2.Compose([v2.RandomResizedCrop(320, (0.1, 1.0)), v2.RandomHorizontalFlip()])

    def __len__(self) -> int:
        return 4 * len(self.images)

    def __getitem__(self, index: int) -> Tensor:
        crop: Tensor = self.change(self.images[index // 4])
        return crop


def main() -> None:
    args = tuning_arguments(__doc__, reduction=1.5, epochs=16)
    task = zoo_tasks(args.zoo)["yolo"]
    images = task.calibration()
    train, validation = DataLoader(Crops(images[16:]), 4, shuffle=True), images[:16]
    dense = task.model().to(memory_format=torch.channels_last)
    budget = fc.Budget(macs=1 / args.reduction)
    # A hundred images do not show all 80 classes, so the layers that name them stay dense.
    layers = [name for name in convolutions(dense) if not name.startswith("model.24.")]
    model = fc.compress(
        copy.deepcopy(dense), layers, rank=budget, calibration=images[16:], forward=detection_scores
    )
    with before_and_after(task, dense, model):
        fc.finetune(
            model,
            train,
            epochs=args.epochs,
            teacher=dense,
            forward=detection_scores,
            validation=validation,
            precision=args.precision,
        )


if __name__ == "__main__":
    main()
