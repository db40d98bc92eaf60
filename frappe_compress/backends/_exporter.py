"""Building the files of models that take the same inputs, and checking each against torch."""

from __future__ import annotations

import logging
import math
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor, nn

from frappe_compress._warn import warn
from frappe_compress.backends._file import File
from frappe_compress.backends._onnxruntime import OnnxRuntime
from frappe_compress.backends._target import INT8
from frappe_compress.core import Batch
from frappe_compress.evaluation import TorchModel, reference_on
from frappe_compress.fidelity import HARMLESS
from frappe_compress.model import restored
from frappe_compress.onnx import (
    CheckedGraph,
    FreeAxes,
    checked_graph,
    resized,
    with_lowest_versions,
)
from frappe_compress.onnx.quantize import Quantiser
from frappe_compress.sampling import Samples

ROUNDING_SAMPLES = 128  # that ranges and covariances are measured on

_log = logging.getLogger("frappe_compress")
_MUCH_FLOAT = 0.1  # share of an int8 file's MACs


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
        self._known: dict[str, Any] = {}

    def build(self, model: nn.Module, target: OnnxRuntime, keep_sensitive_ops_float: bool) -> File:
        checked = self._checked(model)
        if target.precision != INT8:
            proto = with_lowest_versions(target.lay_out(checked.graph).to_proto())
            checked.check(proto)
            return File(proto, target, checked.output)
        quantiser = self._quantiser(model, target)
        floats = self.sensitive_ops(model, target) if keep_sensitive_ops_float else []
        graph = quantiser.graph([node for node in quantiser.nodes if node not in floats])
        assert self._axes is not None
        others = self._axes.other_sides() if self._any_size else []
        resizings = [partial(resized, sizes=sizes) for sizes in others]
        return File(with_lowest_versions(graph), target, checked.output, tuple(floats), resizings)

    def forget(self) -> None:
        self._known = {}

    def _memo(self, model: nn.Module) -> dict[str, Any]:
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

    def _quantiser(self, model: nn.Module, target: OnnxRuntime) -> Quantiser:
        known = self._memo(model)
        if "quantiser" not in known:
            checked = self._checked(model)
            graph = target.lay_out(checked.graph)
            checked.check(graph.to_proto())
            batches = first = [self.example.to(model)]
            if self.samples is not None:
                drawn = self.samples.fit[:ROUNDING_SAMPLES]
                batches = [batch.to(model) for batch in self.samples.batches(drawn)]
                some = drawn[: math.ceil(len(drawn) / 2)]
                first = [batch.to(model) for batch in self.samples.batches(some)]
            known["quantiser"] = Quantiser(graph, batches, first)
        quantiser: Quantiser = known["quantiser"]
        return quantiser

    def sensitive_ops(self, model: nn.Module, target: OnnxRuntime) -> list[str]:
        """The nodes that rounding harms."""
        known = self._memo(model)
        if "sensitive" not in known and self.samples is not None:
            reference = reference_on(TorchModel(model), self.samples.checks(), self.samples.judge)
            known["sensitive"] = self._quantiser(model, target).harmful_nodes(
                lambda graph: reference.compare(File(graph, target).answer).loss, HARMLESS
            )
        return list(known.get("sensitive", ()))

    def tell_of_floats(self, model: nn.Module, file: File) -> None:
        share = self._quantiser(model, file.target).float_share(file.graph)
        text = f"{share:.0%} of the MACs stay in float"
        if file.floats:
            text += f", such as {', '.join(file.floats)}, which rounding harms"
        _log.info("%s", text)
        if share > _MUCH_FLOAT:
            warn(
                f"{text}, so the int8 file gains less time. onnxruntime has no int8 kernel for "
                "transposed convolutions or for products of two activations"
            )


def _sizes(batch: Batch) -> list[tuple[int, ...]]:
    """The shapes of the inputs for one sample. With a ``forward``, only of the largest."""
    tensors = batch.tensors()
    if batch.forward is not None:  # the others may be labels, which the file does not take
        tensors = sorted(tensors, key=Tensor.numel)[-1:]
    return [
        tuple(value.shape[1:] if len(value) == len(batch) else value.shape) for value in tensors
    ]
