"""What compression did to each layer."""

from __future__ import annotations

import csv
import io
import json
import statistics
from collections import defaultdict
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import asdict, astuple, dataclass, fields, replace
from functools import partial
from html import escape
from typing import Any

import torch
from torch import nn

from frappe_compress._checks import check_count, check_model
from frappe_compress._state import eager, in_eval, seeded
from frappe_compress._table import as_html, as_text, megabytes
from frappe_compress.backends import Target, Torch, compare, device_of, layer_times, target_named
from frappe_compress.blocks import CPBlock
from frappe_compress.core import Batch, Forward, Reader
from frappe_compress.fidelity import Fidelity
from frappe_compress.model import (
    count_bytes,
    count_parameters,
    fidelity,
    named_layers,
    note,
    profile,
    swapped,
    unwrap,
)
from frappe_compress.onnx import batch_step

_TURNS = 5  # that the dense and the compressed model take, to time their layers


@dataclass(frozen=True)
class Row:
    """One layer, or the whole model. MACs are for one sample, and ``ms`` for one batch."""

    name: str
    dense_params: int
    params: int
    dense_macs: int
    macs: int
    rank: int | None = None
    error: float | None = None
    dense_ms: float | None = None
    ms: float | None = None
    note: str = ""


@dataclass(frozen=True)
class Summary:
    """The result of ``summary``. It prints as a verdict and a table.

    Attributes
    ----------
    layers, total
        Rows with ``name``, ``rank``, ``error``, ``params``, ``macs``, ``ms``, ``note``, and
        ``dense_params``, ``dense_macs`` and ``dense_ms`` for the model before compression.
    fidelity
        What ``compress`` measured on held-out inputs, if it had any.
    dense_bytes, bytes
        The size of the weights, before and after compression.
    """

    layers: list[Row]
    total: Row
    batch_size: int | None = None
    fidelity: Fidelity | None = None
    runtime: str = Torch.name
    dense_bytes: int | None = None
    bytes: int | None = None

    def _table(self) -> tuple[list[list[str]], tuple[int, int]]:
        """A row for each block, and one for all the layers that stay dense for the same reason."""

        def change(row: Row, before: float | None, after: float | None, style: str) -> str:
            if after is None:
                return ""
            same = before == after or (row.rank is None and row is not self.total)
            return f"{after:{style}}" if same else f"{before:{style}} -> {after:{style}}"

        rows = [["layer", "rank", "error", "params", "MACs", "ms", "note"]]
        for row in (*self._grouped(), self.total):
            rows.append(
                [
                    row.name,
                    "" if row.rank is None else str(row.rank),
                    "" if row.error is None else f"{row.error:.3f}",
                    change(row, row.dense_params, row.params, ","),
                    change(row, row.dense_macs, row.macs, ","),
                    change(row, row.dense_ms, row.ms, ".2f"),
                    row.note,
                ]
            )
        if self.batch_size is None or self.runtime != Torch.name:  # layers were not timed
            rows = [[*cells, reason] for *cells, _, reason in rows]
        return rows, (0, len(rows[0]) - 1)

    def _grouped(self) -> list[Row]:
        reasons = defaultdict(list)
        for row in self.layers:
            reasons[None if row.rank else row.note].append(row)
        rows = reasons.pop(None, [])
        for reason, group in reasons.items():
            name = group[0].name
            if len(group) > 1:
                name += f" and {len(group) - 1} more"
            params = sum(row.params for row in group)
            macs = sum(row.macs for row in group)
            ms = None if group[0].ms is None else sum(row.ms or 0 for row in group)
            rows.append(Row(name, params, params, macs, macs, ms=ms, note=reason or "not selected"))
        return rows

    def _gain(self) -> str:
        if not (self.total.ms and self.total.dense_ms):
            return ""
        gain = self.total.dense_ms / self.total.ms
        return f"{gain:.2f}x faster" if gain >= 1 else f"{1 / gain:.2f}x SLOWER"

    def _verdict(self) -> list[str]:
        """What to expect, and then what stands behind that."""
        lines = [] if self.fidelity is None else [str(self.fidelity)]
        if all(row.rank is None for row in self.layers):  # a file may still be in int8
            return [*lines, "No layer is compressed."]
        if self.fidelity is None:
            lines.append("Its outputs were not compared with the dense ones.")
        if self._gain():
            where = f"In {self.runtime} at batch {self.batch_size}"
            lines.append(f"{where}, the compressed model is {self._gain()} than the dense one.")
        params = self.total.params / self.total.dense_params
        macs = self.total.macs / (self.total.dense_macs or 1)
        lines.append(f"{params:.1%} of the parameters and {macs:.1%} of the MACs remain.")
        if self.bytes and self.dense_bytes:
            sizes = megabytes(self.bytes), megabytes(self.dense_bytes)
            lines.append("It takes {} MB, and the dense model {} MB.".format(*sizes))
        if self.fidelity is not None and self.fidelity.details():
            lines.append(self.fidelity.details())
        return lines

    def __str__(self) -> str:
        return "\n".join([*self._verdict(), "", as_text(*self._table())])

    __repr__ = __str__

    def to_json(self) -> str:
        return json.dumps(asdict(self), indent=1)

    def to_html(self) -> str:
        """The verdict and the table as an HTML fragment. ``report`` writes a whole page."""
        return f"<p>{escape(' '.join(self._verdict()))}</p>\n{as_html(*self._table())}"

    def to_csv(self) -> str:
        """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(column.name for column in fields(Row))
        for row in (*self.layers, self.total):
            writer.writerow(map(_as_no_formula, astuple(row)))
        return text.getvalue()


def _as_no_formula(cell: Any) -> Any:
    is_formula = isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r"))
    return f"'{cell}" if is_formula else cell


def summary(
    model: nn.Module,
    example_input: Any,
    *,
    batch_size: int | None = None,
    runtime: str = Torch.name,
    forward: Forward | None = None,
) -> Summary:
    """Rank, error, parameters and MACs of each layer and in total, beside the dense model's.

    Parameters
    ----------
    example_input
        A batch of the size that the model will see.
    batch_size
        If given, latency is measured at this batch size, against the dense model in the same
        memory format, and under any autocast that is active.
    runtime
        Where to measure it, as for ``Budget``. Only ``"torch"`` also times each layer.
    forward
        As for ``compress``.
    """
    check_model(model)
    target = target_named(runtime)
    inner = unwrap(model)
    example = Reader(inner, forward, "example_input").example(example_input)
    layers = named_layers(inner)
    originals = {
        layer: layer._original() for layer in layers.values() if isinstance(layer, CPBlock)
    }
    single = example[: batch_step(inner, example)]
    with swapped(inner, originals):
        before, dense_bytes = _costs(inner, single), count_bytes(inner)
    after = _costs(inner, single)
    rows: dict[str | None, Row] = {}
    for name, layer in [*layers.items(), (None, inner)]:
        (dense_params, dense_macs), (params, macs) = before[name], after[name]
        row = Row("total" if name is None else name, dense_params, params, dense_macs, macs)
        if isinstance(layer, CPBlock):
            rows[name] = replace(row, rank=layer.rank, error=layer.error)
        else:
            rows[name] = replace(row, note=note(layer))
    if batch_size is not None:
        batch = example.repeated(check_count(batch_size, "batch_size")).to(inner)
        for name, (dense_ms, ms) in _latencies(inner, originals, batch, target).items():
            rows[name] = replace(rows[name], dense_ms=dense_ms, ms=ms)
    total = rows.pop(None)
    sizes = dense_bytes, count_bytes(inner)
    return Summary(list(rows.values()), total, batch_size, fidelity(inner), runtime, *sizes)


def _costs(model: nn.Module, example: Batch) -> dict[str | None, tuple[int, int]]:
    counts = profile(model, example)
    costs: dict[str | None, tuple[int, int]] = {None: (count_parameters(model), counts.macs)}
    for name, layer in named_layers(model).items():
        costs[name] = count_parameters(layer), counts.macs_of(layer)
    return costs


def _latencies(
    model: nn.Module, originals: Mapping[Any, nn.Module], batch: Batch, target: Target
) -> dict[str | None, tuple[float, float]]:
    """Nothing here sets the precision, so these are the times of what the user runs."""
    with seeded(0), eager(), torch.no_grad(), in_eval(model):
        timer = target.model_timers(model, batch)
        dense_ms, ms = compare([timer(originals, nullcontext), timer({}, nullcontext)])
        times: dict[str | None, tuple[float, float]] = {None: (dense_ms, ms)}
        if not isinstance(target, Torch):
            return times
        run = partial(batch.call, model)
        dense_turns, turns = [], []
        for _ in range(_TURNS):
            with swapped(model, originals):
                dense_turns.append(layer_times(named_layers(model), run, device_of(model)))
            turns.append(layer_times(named_layers(model), run, device_of(model)))
    for name in named_layers(model):
        dense_ms = statistics.median(turn[name] for turn in dense_turns)
        times[name] = dense_ms, statistics.median(turn[name] for turn in turns)
    return times
