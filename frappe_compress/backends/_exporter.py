"""Building the files of models that take the same inputs, and checking each against torch."""

from __future__ import annotations

import logging
import math
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Final, Literal

from torch import Tensor, nn

from frappe_compress._warn import warn
from frappe_compress.backends._file import File
from frappe_compress.backends._runtime import Runtime
from frappe_compress.backends._target import FLOAT, INT8
from frappe_compress.core import Batch
from frappe_compress.evaluation import TorchModel, reference_on
from frappe_compress.fidelity import HARMLESS
from frappe_compress.model import restored
from frappe_compress.onnx import (
    CheckedGraph,
    FreeAxes,
    Graph,
    checked_graph,
    resized,
    with_lowest_versions,
)
from frappe_compress.onnx.quantize import Quantiser, Stretches
from frappe_compress.sampling import FEWEST, Samples

if TYPE_CHECKING:
    from onnx import ModelProto

ROUNDING_SAMPLES = 128  # that ranges and covariances are measured on
# What runs in int8: all but the few nodes that it harms, or those that cause a share of its loss.
HARMLESS_OPS: Final = "harmless"
Coverage = Literal["harmless"] | float

_log = logging.getLogger("frappe_compress")
_MUCH_FLOAT = 0.1  # share of an int8 file's MACs
_ROUNDING_MACS = 2.5e11  # the most work of a pass over the samples that ranges are measured on
# The work of one trial of some nodes in int8, and of all trials, in MACs.
_TRIAL_MACS, _SEARCH_MACS = 1.5e10, 4e11
_MACS_TO_LOAD = 1000  # a weight
_MOST_TRIALS = 25


class Exporter:
    """For models in eval mode. int8 needs ``samples`` that are for files."""

    def __init__(self, example: Batch, any_size: bool, samples: Samples | None = None) -> None:
        self.example = replace(example, observe=None)
        self.samples = samples
        self.has_other_sizes = False
        if samples is not None:
            # Calibration inputs may have another size, such as crops. Then a file must take both.
            drawn = (*samples.fit[:ROUNDING_SAMPLES], *samples.plan, *samples.verdict)
            self.has_other_sizes = any(_sizes(batch) != _sizes(example) for batch in drawn)
        self._any_size = any_size
        self._axes: FreeAxes | None = None
        self._known: dict[Any, Any] = {}

    def build(self, model: nn.Module, target: Runtime, coverage: Coverage = 1.0) -> File:
        checked = self._checked(model)
        if target.precision != INT8:
            _, proto = self._laid_out(model, target)
            return File(proto, target, checked.output)
        quantiser = self._quantiser(model, target)
        floats = self.floats(model, target, coverage)
        graph = quantiser.graph([node for node in quantiser.nodes if node not in floats])
        assert self._axes is not None
        others = self._axes.other_sides() if self._any_size else []
        resizings = [partial(resized, sizes=sizes) for sizes in others]
        return File(with_lowest_versions(graph), target, checked.output, tuple(floats), resizings)

    def forget(self) -> None:
        self._known = {}

    def _memo(self, model: nn.Module) -> dict[Any, Any]:
        """What is known of the last model, since its files share their steps."""
        modules = list(model.modules())
        if self._known.get("modules") != modules:
            self._known = {"modules": modules}
        return self._known

    def _checked(self, model: nn.Module) -> CheckedGraph:
        if self._axes is None:
            with restored(model):
                self._axes = FreeAxes(model, self.example, self._any_size or self.has_other_sizes)
        known = self._memo(model)
        known["graph"] = graph = known.get("graph") or checked_graph(model, self._axes)
        return graph

    def _laid_out(self, model: nn.Module, target: Runtime) -> tuple[Graph, ModelProto]:
        checked = self._checked(model)
        graph = target.lay_out(checked.graph, self.example)
        proto = with_lowest_versions(graph.to_proto())
        checked.check(proto, target.at(FLOAT).load, target.runtime)
        return graph, proto

    def _quantiser(self, model: nn.Module, target: Runtime) -> Quantiser:
        known = self._memo(model)
        if "quantiser" not in known:
            graph = self._laid_out(model, target)[0]
            batches = first = [self.example.to(model)]
            if self.samples is not None:
                afforded = max(int(_ROUNDING_MACS / _macs_of_one(self.samples)), FEWEST // 2)
                drawn = self.samples.fit[: min(afforded, ROUNDING_SAMPLES)]
                batches = [batch.to(model) for batch in self.samples.batches(drawn)]
                some = drawn[: math.ceil(len(drawn) / 2)]
                first = [batch.to(model) for batch in self.samples.batches(some)]
            known["quantiser"] = Quantiser(graph, batches, first, target.fuses)
        quantiser: Quantiser = known["quantiser"]
        return quantiser

    def floats(self, model: nn.Module, target: Runtime, coverage: Coverage) -> list[str]:
        """The nodes of an int8 file that stay in float."""
        if coverage == 1 or self.samples is None:
            return []
        known = self._memo(model)
        if coverage not in known:
            stretches = known.get("stretches") or self._stretches(model, target, self.samples)
            known["stretches"] = stretches
            known[coverage] = (
                stretches.harmful(HARMLESS)
                if coverage == HARMLESS_OPS
                else stretches.leaving(coverage)
            )
        return list(known[coverage])

    def _stretches(self, model: nn.Module, target: Runtime, samples: Samples) -> Stretches:
        """The dearer the model, the fewer inputs and trials it gets."""
        each = _macs_of_one(samples)
        least = FEWEST if samples.judge.meaning.classes and each < _TRIAL_MACS / 2 else 1
        drawn = (samples.plan or samples.fit)[: samples.few]
        drawn = drawn[: max(int(_TRIAL_MACS / each), least)]
        work = each * len(drawn) + _MACS_TO_LOAD * sum(map(Tensor.numel, model.parameters()))
        reference = reference_on(TorchModel(model), list(samples.batches(drawn)), samples.judge)
        return Stretches(
            self._quantiser(model, target),
            lambda graph: reference.compare(File(graph, target).answer).loss,
            min(int(_SEARCH_MACS / work), _MOST_TRIALS),
        )

    def tell_of_floats(self, model: nn.Module, file: File) -> None:
        share = self._quantiser(model, file.target).float_share(
            file.target.integer_operands(file.graph)
        )
        text = f"{share:.0%} of the MACs stay in float"
        if file.floats:
            text += f", such as {', '.join(file.floats[:8])}, which rounding harms"
        _log.info("%s", text)
        if share > _MUCH_FLOAT:
            warn(
                f"{text}, so the int8 file gains less time. Products of two activations stay in "
                "float, and so do some transposed convolutions"
            )


def _macs_of_one(samples: Samples) -> float:
    return max(samples.source.profile.macs / len(samples.source.example), 1)


def _sizes(batch: Batch) -> list[tuple[int, ...]]:
    """The shapes of the inputs for one sample. With a ``forward``, only of the largest."""
    tensors = batch.tensors()
    if batch.forward is not None:  # the others may be labels, which the file does not take
        tensors = sorted(tensors, key=Tensor.numel)[-1:]
    return [
        tuple(value.shape[1:] if len(value) == len(batch) else value.shape) for value in tensors
    ]
