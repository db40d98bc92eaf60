"""What the user is told: before the work, whether it can pay; and after it, what to beware of."""

from __future__ import annotations

import math
from collections.abc import Mapping

from torch import nn

from frappe_compress._progress import Progress
from frappe_compress._warn import warn
from frappe_compress.blocks import Choice, Layout
from frappe_compress.fidelity import Fidelity
from frappe_compress.model import Profile, Selection
from frappe_compress.search import Job

FAR = "the compressed model is far from the dense one"
_KERNELS_GIVE = 0.75  # of their cost, at about the most that a network bears
_HIGHER = (1.7, 3.0)  # the multiples of a harmful rank that are tried


def advise(selection: Selection, profile: Profile, share: float | None, progress: Progress) -> None:
    """Say where the cost lies, and warn if keeping only this ``share`` is a job for other tools."""
    kernels = pointwise = 0.0
    for name, layer in selection.layers.items():
        part = profile.macs_of(selection.originals[name]) / (profile.macs or 1)
        if len(Layout.of(layer, "cp3").shape) > 2 or isinstance(layer, nn.Linear):
            kernels += part
        else:
            pointwise += part
    progress.note(
        f"{kernels:.0%} of the MACs are in layers that shrink well, {pointwise:.0%} in 1×1 "
        f"convolutions, which shrink little, and {max(1 - kernels - pointwise, 0):.0%} elsewhere"
    )
    if share is not None and pointwise and _KERNELS_GIVE * kernels < (1 - share) / 2:
        warn(
            f"this budget would have to come mostly out of 1×1 layers, since only {kernels:.0%} of "
            "the MACs are in larger kernels. CP is the wrong tool for that, and usually loses much "
            "accuracy. A smaller input or int8 alone (export_onnx with precision='int8') tends to "
            "do better; `frappe-compress tradeoff` measures both"
        )


def better_ranks(job: Job, ranks: Mapping[str, Choice]) -> str:
    """For named layers that lose much: the next higher ranks that do not, by trying them."""
    tried = [dict(ranks)]
    for factor in _HIGHER:
        higher = {}
        for name, (rank, form) in ranks.items():
            largest = Layout.of(job.layers[name], form).largest_saving_rank
            higher[name] = min(math.ceil(rank * factor), largest), form
        if higher in tried:
            continue
        tried.append(higher)
        fidelity = job.fidelity(higher)
        if fidelity is not None and not fidelity.poor:
            numbers = {name: rank for name, (rank, _) in higher.items()}
            shown = numbers if len(numbers) > 1 else next(iter(numbers.values()))
            return f"rank={shown} with example_input= or calibration=, which passed our check"
    return "leaving the layer dense, since no higher rank that we tried passed our check"


def caution(fidelity: Fidelity | None, remedy: str, has_forward: bool) -> str:
    """What to warn of after a check, or nothing."""
    if fidelity is None:
        return "calibration has too few samples to hold any out, so the result is unchecked"
    if not fidelity.poor:
        return str(fidelity).removesuffix(".") if fidelity.doubts else ""
    remedies = [remedy or "a larger budget or higher ranks, or Tolerance"]
    if fidelity.inputs != "real":
        remedies.append("real inputs as calibration=")
    if fidelity.scaled_error is not None and not has_forward:
        remedies.append("a forward= that returns only what you use")
    return (
        f"{FAR}, so check its score. {fidelity} "
        f"Try {'; '.join(remedies)}; or finetune with the dense model as teacher"
    )
