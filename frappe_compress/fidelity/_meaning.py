"""The one decision about what a model's outputs are: competing classes, or values."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from frappe_compress._settings import CLASSES, VALUES
from frappe_compress.core import SOFTMAX, Answer, Batch
from frappe_compress.fidelity._emphasis import Emphasis

EVIDENCE = 64  # inputs to decide on, where each gives only one row of outputs

MANY = 10  # scores in a row, from which the shape of one row is telling
_PICTURE_CHANNELS = 4  # a map with no more is taken for a picture or a mask, and not for answers
_FEWEST = 8  # rows, below which statistics across them say nothing
# How far the top score stands above its row, as a multiple of what Gaussian noise gives. Trained
# classifiers have 1.3 to 4 on real inputs and less on synthetic ones; projections have about 1.
_PEAK = {"real": 1.25, "synthetic": 1.12}


@dataclass(frozen=True)
class Meaning:
    """What the outputs were taken for.

    Attributes
    ----------
    classes
        The places, among the outputs, of those that hold competing classes.
    emphasis
        How much each value counts in the fidelity loss.
    activation
        The final activation that we look behind, if there is one.
    many_answers
        Whether there is room for many answers, for the whole input or at each place.
    in_doubt
        Whether a row of scores was taken for values, though it might hold classes.
    """

    classes: tuple[int, ...]
    emphasis: Emphasis
    activation: str = ""
    many_answers: bool = False
    in_doubt: bool = False

    def __str__(self) -> str:
        kinds = self.emphasis.kinds
        for index in self.classes:
            kinds[index] = "class scores"
        text = " and ".join(dict.fromkeys(kinds))
        return f"{text} before a final {self.activation}" if self.activation else text


def is_row(output: Tensor) -> bool:
    """Whether an output has one row of two or more numbers for each input, and is no map."""
    return output.ndim >= 2 and output.shape[1] >= 2 and math.prod(output.shape[2:]) == 1


def decide(
    batches: Sequence[Batch], answers: Sequence[Answer], inputs: str, declared: str | None
) -> Meaning:
    """Decide from the dense model's ``answers``, unless the user has ``declared`` what they are.

    The emphasis rests on the logits alone, so that neither a final softmax nor labels change a
    fit. But either shows that scores compete, and so earns a figure in points.
    """
    logits = [answer.logits for answer in answers]
    if not all(value.isfinite().all() for outputs in logits for value in outputs):
        raise ValueError(f"the model's outputs on the {inputs} inputs are NaN or infinite")
    rows = {} if declared == VALUES else _rows(logits)
    competing = {index for index, scores in rows.items() if _compete(scores, inputs)}
    if declared == CLASSES:
        if not rows:
            shapes = ", ".join(str(tuple(value.shape)) for value in logits[0])
            raise ValueError(
                "outputs='classes' needs one row of two or more scores for each input, but the "
                f"model gives {shapes}; pass outputs='values', or Tolerance with a metric"
            )
        competing = competing or {min(rows)}
    activations = answers[0].activations
    vouched = {index for index in rows if activations[index] == SOFTMAX}
    if 0 in rows and _answer_labels(rows[0], [batch.target for batch in batches]):
        vouched.add(0)
    emphasis = Emphasis(batches, logits, competing)
    activation = next(filter(None, activations), "")
    deep_maps = any(value.ndim > 2 and value.shape[1] > _PICTURE_CHANNELS for value in logits[0])
    many_answers = is_row(logits[0][0]) or deep_maps
    classes = tuple(sorted(competing | vouched))
    open_rows = [s for s in rows.values() if not (_are_rectified(s) or _are_normalised(s))]
    return Meaning(classes, emphasis, activation, many_answers, bool(open_rows and not classes))


def _rows(logits: Sequence[Sequence[Tensor]]) -> dict[int, Tensor]:
    """The outputs that are rows of one length, by their place, with all batches joined."""
    rows = {}
    for index, parts in enumerate(zip(*logits, strict=False)):
        if all(is_row(part) and part.shape[1] == parts[0].shape[1] for part in parts):
            rows[index] = torch.cat(parts).flatten(1).detach().cpu().double()
    return {index: scores for index, scores in rows.items() if len(scores)}


def _answer_labels(scores: Tensor, targets: Sequence[Any]) -> bool:
    if not all(isinstance(target, Tensor) and target.ndim == 1 for target in targets):
        return False
    labels = torch.cat(list(targets)).cpu()
    if len(labels) != len(scores) or len(labels) < _FEWEST:
        return False
    return beats_chance(scores.argmax(1), labels)


def beats_chance(answers: Tensor, labels: Tensor) -> bool:
    """Whether the answers make under half the mistakes of always giving the commonest label."""
    commonest = labels.unique(return_counts=True)[1].max()
    return bool(2 * (answers != labels).sum() < len(labels) - commonest)


def _compete(scores: Tensor, inputs: str) -> bool:
    """Whether rows look like the logits of a trained classifier. In doubt, they do not."""
    if _are_rectified(scores):
        return False
    if len(scores) >= _FEWEST:
        if _are_normalised(scores) or _have_unlike_scales(scores):
            return False
        # Cross-entropy has no gradient along the sum of the logits, so weight decay removes it.
        swing = float(scores.sum(1).var() / scores.var(0).sum())
        if swing < 0.05 and _confidence(scores) > 0.1:
            return True
        varied = len(scores.argmax(1).unique()) > 1
        opposed = scores.shape[1] >= MANY or (scores.shape[1] > 2 and swing < 0.6)
        if varied and opposed and _share_with_one_on(scores) >= 0.8 and _confidence(scores) > 0.5:
            return True
        # A new head on old features has had less time for that, but has one score on at a time.
        commonest = float(scores.argmax(1).bincount().max()) / len(scores)
        decided = commonest < 0.9 and _confidence(scores) > max(1.3 / scores.shape[1], 0.4)
        centred = abs(scores.mean()) < scores.std()  # unlike most measurements
        if decided and centred and _share_with_one_on(scores) >= (0.6 if swing < 0.7 else 0.8):
            return True
    if scores.shape[1] < MANY or (_have_several_on(scores) and _lead(scores) < 1):
        return False
    peak = _peak(scores)
    if inputs == "synthetic":  # they were nudged to many answers, which no offset can imitate
        peak = min(peak, _peak(scores - scores.mean(0)))
    return peak >= _PEAK[inputs] and _lead(scores) >= 0.5 and _confidence(scores) > 0.15


def _are_normalised(scores: Tensor) -> bool:
    """Embeddings often have the same length for every input."""
    lengths = scores.norm(dim=1)
    return len(lengths) > 1 and bool(lengths.std() <= 0.01 * lengths.mean())


def _have_unlike_scales(scores: Tensor) -> bool:
    deviations = scores.std(0)
    return bool(deviations.max() > 10 * deviations.median())


def _are_rectified(scores: Tensor) -> bool:
    """Features after a ReLU pile up at their lowest value, even if they are normalised later."""
    if scores.min() > -0.4 and scores.mean() < 1.5 * scores.std():  # SiLU and its kin dip below 0
        return True
    low, middle, high = scores.quantile(scores.new_tensor([0.1, 0.5, 0.9]), 1).mean(1)
    return bool(scores.shape[1] >= 3 * MANY and high - middle > 2.2 * (middle - low))


def _have_several_on(scores: Tensor) -> bool:
    """The logits of independent labels are mostly off, yet often on for more than one label."""
    several = ((scores > 0).sum(1) > 1).double().mean()
    return bool(scores.mean() < -1.2 * scores.std() and several > 0.2)


def _confidence(scores: Tensor) -> float:
    return float(scores.softmax(1).amax(1).median())


def _share_with_one_on(scores: Tensor) -> float:
    """At the level that one score in a row passes on average. Independent scores give 0.4."""
    level = scores.flatten().topk(len(scores)).values[-1]
    return float(((scores >= level).sum(1) == 1).double().mean())


def _peak(scores: Tensor) -> float:
    heights = (scores.amax(1) - scores.mean(1)) / scores.std(1)
    count = scores.shape[1]
    by_chance = torch.special.ndtri(torch.tensor((count - 0.375) / (count + 0.25), device="cpu"))
    return float(heights.mean() / by_chance)


def _lead(scores: Tensor) -> float:
    """The top score's lead, against the gaps below it. Neighbours that rise together have none."""
    gaps = -scores.topk(6).values.diff().mean(0)
    evened = gaps * torch.arange(1, 6, device="cpu")
    return float(evened[0] / evened[1:].mean())
