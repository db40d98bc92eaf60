"""Scores for the search on networks that are no classifiers. None of them sees a test input."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torchvision.ops import box_iou

Metric = Callable[[Any, Any], float]

_CONFIDENT, _SAME_BOX = 0.25, 0.5


def metric_for(name: str, zoo: Any, dense: nn.Module, inputs: Tensor) -> Metric:
    """``inputs`` are the last of the network's calibration inputs."""

    def outputs(model: Any) -> Tensor:
        return torch.cat([model(batch) for batch in inputs.split(4)])

    if name == "dncnn":
        clean = zoo.images("grey/calibration")[-len(inputs) :]

        def psnr(model: Any, data: Any) -> float:
            errors = (inputs - outputs(model)).clamp(0, 1) - clean
            return float(-10 * errors.square().mean().log10())

        return psnr
    if name == "crepe":
        cents = zoo.tones(1024, 1)[1][-len(inputs) :]

        def pitch_accuracy(model: Any, data: Any) -> float:
            pitches = outputs(model).argmax(1) * 20 + 1997.38
            return 100 * float(((pitches - cents).abs() <= 50).float().mean())

        return pitch_accuracy
    if name == "taesd":
        pictures = outputs(dense).clamp(0, 1)

        def squared_error(model: Any, data: Any) -> float:
            """Negated, and in units of the error at 32 dB. The dense model's PSNR is infinite."""
            return -float((outputs(model).clamp(0, 1) - pictures).square().mean()) / 10**-3.2

        return squared_error
    if name == "wnet":
        masks = outputs(dense) > 0

        def dice(model: Any, data: Any) -> float:
            mine = outputs(model) > 0
            return 200 * float((mine & masks).sum() / (mine.sum() + masks.sum()))

        return dice
    if name == "brain":
        tissue = outputs(dense).argmax(1)
        common = [n for n in tissue.unique()[1:] if (tissue == n).float().mean() >= 0.01]

        def mean_dice(model: Any, data: Any) -> float:
            mine = torch.cat([model(cube).argmax(1) for cube in inputs.split(1)])
            pairs = [(mine == label, tissue == label) for label in common]
            return sum(200 * float((a & b).sum() / (a.sum() + b.sum())) for a, b in pairs) / len(
                pairs
            )

        return mean_dice
    if name == "vocoder":
        bands = zoo.bands(outputs(dense))
        return lambda model, data: -float((zoo.bands(outputs(model)) - bands).abs().mean())
    return _boxes_kept(zoo, dense, inputs)


def _boxes_kept(zoo: Any, dense: nn.Module, inputs: Tensor) -> Metric:
    """The F1 score of a detector's confident boxes, against the dense model's."""

    def boxes_of(model: Any) -> list[tuple[Tensor, Tensor]]:
        detections = (zoo.detections(model(image)) for image in inputs.split(1))
        return [(b[scores > _CONFIDENT], k[scores > _CONFIDENT]) for b, scores, k in detections]

    wanted = boxes_of(dense)

    def f1(model: Any, data: Any) -> float:
        matched = total = 0
        for (boxes, kinds), (theirs, their_kinds) in zip(boxes_of(model), wanted, strict=True):
            same = (box_iou(boxes, theirs) >= _SAME_BOX) & (kinds[:, None] == their_kinds)
            matched += int(same.any(0).sum() + same.any(1).sum())
            total += len(boxes) + len(theirs)
        return 100 * matched / total

    return f1
