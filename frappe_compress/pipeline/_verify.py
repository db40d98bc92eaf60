"""Running the model that the user gets: does it do what was planned, and how much does it lose?

Blocks are fitted while they stand in for their layers' ``forward``. A model can tell that from a
real swap in many ways, such as by a layer's type, its weight, or a second reference to it. So both
are run and compared, and no kind of model needs a rule of its own.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from frappe_compress._settings import Settings
from frappe_compress._state import same_noise
from frappe_compress.blocks._block import CPBlock, placeholder
from frappe_compress.blocks._layout import Dense
from frappe_compress.data._batch import Batch
from frappe_compress.data._logits import answer_on
from frappe_compress.data._outputs import Answer, outputs_on
from frappe_compress.model._cost import profile
from frappe_compress.model._intercept import intercepted, swapped
from frappe_compress.objective._fidelity import Fidelity
from frappe_compress.sampling._samples import Samples

Blocks = Mapping[nn.Module, CPBlock]
ONLY_READ = "the model uses its weight without calling it"

_ROUNDING = 1e-4  # relative difference between two runs of the same arithmetic


def exact_block(layer: Dense) -> CPBlock:
    """A block that gives the layer's own outputs, to try a swap before anything is fitted."""
    block, dense = placeholder(layer, 1, "cp3"), layer.forward
    thin = block.forward
    vars(block)["forward"] = lambda *args, **kwargs: [f(*args, **kwargs) for f in (thin, dense)][1]
    return block


def find_faults(model: nn.Module, blocks: Blocks, batch: Batch, strict: bool) -> dict[Any, str]:
    """The layers whose swap does not do as planned, with the reasons.

    With ``strict``, any further arithmetic around a block is a fault too.
    """
    dense = outputs_on(model, batch)
    if (noise := _distance(outputs_on(model, batch), dense)) > 100 * _ROUNDING:
        warnings.warn(
            f"the model's outputs differ by {noise:.0%} between two runs with the same seeds, "
            "which calibration takes for error; pass a forward= that makes them repeatable",
            stacklevel=5,
        )

    def run(layers: Sequence[nn.Module]) -> tuple[list[Tensor], list[int], int]:
        with same_noise():
            found = profile(model, batch)
        return outputs_on(model, batch), [found.macs_of(m) for m in layers], found.macs

    def symptom(layers: Sequence[nn.Module]) -> str:
        with intercepted(layers, lambda layer, forward, input: forward(input, blocks[layer])):
            planned, each, total = run(layers)
        try:
            with swapped(model, {layer: blocks[layer] for layer in layers}):
                outputs, real_each, real_total = run([blocks[layer] for layer in layers])
        except Exception as error:
            cause = error.__cause__ or error
            return f"the model fails with a block in its place ({type(cause).__name__}: {cause})"
        if real_each != each:
            return "the model also holds it outside its modules, and would run it from there"
        if not _distance(outputs, planned) <= _ROUNDING + 3 * noise + _distance(planned, dense) / 4:
            other = (
                "the model reads its weight or its type, so a block would change what it computes"
            )
            return other if any(each) else ONLY_READ
        if strict and real_total > total and not noise:
            return "the model reads its weight in every run, and rebuilding that costs MACs"
        return ""

    return _culprits(list(blocks), symptom)


def _culprits(layers: list[Any], fault: Callable[[list[Any]], Any]) -> dict[Any, Any]:
    """Halve ``layers`` until each one that has a ``fault`` is known, and give those faults."""
    if not layers or not (found := fault(layers)):
        return {}
    if len(layers) == 1:
        return {layers[0]: found}
    first, second = layers[: len(layers) // 2], layers[len(layers) // 2 :]
    return _culprits(first, fault) | _culprits(second, fault) or dict.fromkeys(second, found)


def _distance(got: list[Tensor], wanted: list[Tensor]) -> float:
    """The largest relative distance of any output."""
    if [value.shape for value in got] != [value.shape for value in wanted]:
        return math.inf
    pairs = (
        [v.double().nan_to_num(0, 0, 0) for v in pair] for pair in zip(got, wanted, strict=True)
    )
    return max(float(torch.dist(a, b)) / (float(b.norm()) or 1.0) for a, b in pairs)


def verdict(
    model: nn.Module, blocks: Blocks, samples: Samples, settings: Settings
) -> Fidelity | None:
    """Compare the swapped model with the dense one, on the samples that nothing else has seen."""

    def runs() -> Iterator[tuple[Batch, Answer, Answer]]:
        with settings.progress.stage("checking the result", len(samples.verdict)) as tick:
            for group in samples.groups(samples.verdict, "streamed"):
                batch = samples.join(group)
                dense = answer_on(model, batch)
                with swapped(model, blocks):
                    got = answer_on(model, batch)
                yield batch, got, dense
                tick(len(group))

    if not samples.verdict:
        return None
    return samples.verdict_on(runs())
