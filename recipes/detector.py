"""Compress YOLOv5n, distil its maps and its inner features through a forward=, and score mAP."""

import copy
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import ConcatDataset, DataLoader, Dataset
from torchvision.transforms import v2

import frappe_compress as fc
from recipes.common import before_and_after, tuning_arguments, zoo_module

STAGES = (4, 6, 9, 13, 17, 20, 23)  # the ends of the backbone's and the neck's stages
Outputs = tuple[Tensor, ...]


class Crops(Dataset[Tensor]):
    """A random part of each image. The teacher labels whatever it sees, so any crop will do."""

    def __init__(self, images: Tensor, smallest: float) -> None:
        crop = v2.RandomResizedCrop(256, (smallest, 1.0))
        self.images, self.change = images, v2.Compose([crop, v2.RandomHorizontalFlip()])

    def __len__(self) -> int:
        return len(self.images)

    def __getitem__(self, index: int) -> Tensor:
        crop: Tensor = self.change(self.images[index])
        return crop


def maps_and_features(model: Any, images: Tensor) -> Outputs:
    features: list[Tensor] = []
    with ExitStack() as hooks:
        for stage in (model.model[index] for index in STAGES):
            hooks.enter_context(stage.register_forward_hook(lambda *call: features.append(call[2])))
        return *model(images), *features


def distillation(output: Outputs, target: Outputs) -> Tensor:
    """The error of the raw maps where either model sees an object, and of the features everywhere.

    Trained on the maps alone, the model would forget the classes that the images never show.
    """
    mine, theirs = (
        torch.cat([raw.unflatten(1, (3, -1)).flatten(3) for raw in maps[:3]], 3)
        for maps in (output, target)
    )
    errors = (mine - theirs).square()
    boxes, objects, classes = errors[:, :, :4], errors[:, :, 4], errors[:, :, 5:]
    classes = (classes * theirs[:, :, 5:].sigmoid()).sum(2) + classes.mean(2)
    seen = torch.maximum(mine[:, :, 4].detach(), theirs[:, :, 4]).sigmoid()
    pairs = zip(output[3:], target[3:], strict=True)
    features = torch.stack([(a - b).square().mean() / b.var((0, 2, 3)).mean() for a, b in pairs])
    return features.mean() + 4 * (seen * (4 * boxes.sum(2) + objects + classes)).mean()


def main() -> None:
    args = tuning_arguments(__doc__, reduction=1.5, epochs=6)
    zoo = zoo_module(args.zoo)
    task = zoo.TASKS["yolo"]
    held_out, images = task.calibration().split([16, 112])
    # A hundred images show few of the 80 classes, so other photographs join them for training.
    others = zoo.images("imagenet/calibration")[96:]  # the first ones served to choose this design
    train = ConcatDataset[Tensor]([*[Crops(images, 0.06)] * 3, Crops(others, 0.7)])
    dense = task.model().to(memory_format=torch.channels_last)
    model = fc.compress(
        copy.deepcopy(dense), rank=fc.Budget(macs=1 / args.reduction), calibration=images
    )
    with before_and_after(task, dense, model):
        fc.finetune(
            model,
            DataLoader(train, 4, shuffle=True),
            epochs=args.epochs,
            teacher=dense,
            loss=distillation,
            forward=maps_and_features,
            validation=held_out[:6],
            only_blocks=True,
            precision=args.precision,
        )


if __name__ == "__main__":
    main()
