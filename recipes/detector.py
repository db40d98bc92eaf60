"""Compress YOLOv5n, distil its detections on unlabelled images, and score it by mAP."""

import copy

import torch
from torch.utils.data import DataLoader

import frappe_compress as fc
from recipes.common import before_and_after, detection_scores, tuning_arguments, zoo_tasks


def main() -> None:
    args = tuning_arguments(__doc__, reduction=1.5)
    task = zoo_tasks(args.zoo)["yolo"]
    images = task.calibration()
    train, validation = DataLoader(images[16:], 2, shuffle=True), images[:16]
    dense = task.model().to(memory_format=torch.channels_last)
    budget = fc.Budget(macs=1 / args.reduction)
    model = fc.compress(
        copy.deepcopy(dense), rank=budget, calibration=train, forward=detection_scores
    )
    with before_and_after(task, dense, model):
        fc.finetune(
            model,
            train,
            epochs=args.epochs,
            teacher=dense,
            forward=detection_scores,
            validation=validation,
        )


if __name__ == "__main__":
    main()
