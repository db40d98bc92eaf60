"""Building the files of models that take the same inputs, and checking each against torch."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor, nn

from frappe_compress._warn import warn
from frappe_compress.data._batch import Batch
from frappe_compress.model._snapshot import restored
from frappe_compress.objective._fidelity import HARMLESS
from frappe_compress.runtime._axes import FreeAxes
from frappe_compress.runtime._checked import CheckedGraph, checked_graph
from frappe_compress.runtime._file import INT8, File, plain_reference
from frappe_compress.runtime._int8 import Quantiser
from frappe_compress.runtime._portable import with_lowest_versions
from frappe_compress.runtime._rewrite import rewrite
from frappe_compress.sampling._samples import Samples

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

    def build(self, model: nn.Module, precision: str) -> File:
        """The file, with any nodes that rounding harms kept in float, and a word about those."""
        checked = self.trace(model)
        if precision != INT8:
            return self.float_file(checked)
        quantiser = self.quantiser(model, checked)
        del checked
        file = self.int8_file(quantiser, self.harmful_nodes(model, quantiser))
        _tell_of_floats(file, quantiser.float_share(file.graph))
        return file

    def trace(self, model: nn.Module) -> CheckedGraph:
        if self._axes is None:
            with restored(model):
                self._axes = FreeAxes(model, self.example, self._any_size or self.has_other_sizes)
        return checked_graph(model, self._axes)

    def float_file(self, checked: CheckedGraph) -> File:
        proto = with_lowest_versions(rewrite(checked.graph, int8=False).to_proto())
        checked.check(proto)
        return File(proto)

    def quantiser(self, model: nn.Module, checked: CheckedGraph) -> Quantiser:
        assert self.samples is not None
        graph = rewrite(checked.graph, int8=True)
        checked.check(graph.to_proto())
        drawn = self.samples.fit[:ROUNDING_SAMPLES]
        batches = [batch.to(model) for batch in self.samples.batches(drawn)]
        some = drawn[: math.ceil(len(drawn) / 2)]
        first = [batch.to(model) for batch in self.samples.batches(some)]
        return Quantiser(graph, batches, first)

    def harmful_nodes(self, model: nn.Module, quantiser: Quantiser) -> list[str]:
        assert self.samples is not None
        reference = plain_reference(model, self.samples.checks(), self.samples.judge)
        return quantiser.harmful_nodes(lambda g: reference.compare(File(g).answer).loss, HARMLESS)

    def int8_file(self, quantiser: Quantiser, floats: Sequence[str] = ()) -> File:
        graph = quantiser.graph([node for node in quantiser.nodes if node not in floats])
        axes = self._axes
        assert axes is not None
        others = [
            {axis: size for axis, size in sizes.items() if axis not in axes.batch}
            for sizes in (axes.others if self._any_size else ())
        ]
        return File(with_lowest_versions(graph), INT8, tuple(floats), tuple(others))


def _sizes(batch: Batch) -> list[tuple[int, ...]]:
    """The shapes of the inputs for one sample. With a ``forward``, only of the largest."""
    tensors = batch.tensors()
    if batch.forward is not None:  # the others may be labels, which the file does not take
        tensors = sorted(tensors, key=Tensor.numel)[-1:]
    return [
        tuple(value.shape[1:] if len(value) == len(batch) else value.shape) for value in tensors
    ]


def _tell_of_floats(file: File, share: float) -> None:
    text = f"{share:.0%} of the MACs stay in float"
    if file.floats:
        text += f", such as {', '.join(file.floats)}, which rounding harms"
    _log.info("%s", text)
    if share > _MUCH_FLOAT:
        warn(
            f"{text}, so the int8 file gains less time. onnxruntime has no int8 kernel for "
            "transposed convolutions or for products of two activations"
        )
