"""What compression did to each layer."""

from __future__ import annotations

import csv
import io
import json
from collections.abc import Mapping
from dataclasses import asdict, astuple, dataclass, fields, replace
from functools import partial
from html import escape
from typing import Any

import torch
from torch import nn

from frappe_compress._checks import check_count, check_model
from frappe_compress._state import eager, in_eval, seeded
from frappe_compress.blocks._block import CPBlock
from frappe_compress.blocks._cost import count_parameters, profile
from frappe_compress.blocks._names import named_layers, unwrap
from frappe_compress.blocks._notes import fidelity, note
from frappe_compress.blocks._swap import swapped
from frappe_compress.data._batch import Batch, Forward
from frappe_compress.data._fidelity import Fidelity
from frappe_compress.data._reader import Reader
from frappe_compress.reporting._table import as_html, as_text
from frappe_compress.runtime._clock import layer_times
from frappe_compress.runtime._stopwatch import TORCH, check_runtime, compare, device_of, model_timer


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
    """The result of ``summary``. It prints as a table.

    Attributes
    ----------
    layers, total
        Rows with ``name``, ``rank``, ``error``, ``params``, ``macs``, ``ms``, ``note``, and
        ``dense_params``, ``dense_macs`` and ``dense_ms`` for the model before compression.
    fidelity
        What ``compress`` measured on held-out inputs, if it had any.
    """

    layers: list[Row]
    total: Row
    batch_size: int | None = None
    fidelity: Fidelity | None = None
    runtime: str = TORCH

    def _table(self) -> tuple[list[list[str]], tuple[int, int]]:
        def change(before: float | None, after: float | None, style: str) -> str:
            if after is None:
                return ""
            return f"{after:{style}}" if before == after else f"{before:{style}} -> {after:{style}}"

        latency = self.batch_size is not None
        rows = [["layer", "rank", "error", "params", "MACs", *["ms"] * latency, "note"]]
        for row in (*self.layers, self.total):
            rows.append(
                [
                    row.name,
                    "" if row.rank is None else str(row.rank),
                    "" if row.error is None else f"{row.error:.3f}",
                    change(row.dense_params, row.params, ","),
                    change(row.dense_macs, row.macs, ","),
                    *([change(row.dense_ms, row.ms, ".2f")] if latency else []),
                    row.note,
                ]
            )
        return rows, (0, len(rows[0]) - 1)

    def _verdict(self) -> str:
        total = self.total
        if all(row.rank is None for row in self.layers):
            return "No layer is compressed."
        text = (
            f"{total.params / total.dense_params:.1%} of the parameters and "
            f"{total.macs / (total.dense_macs or 1):.1%} of the MACs remain."
        )
        text += f"\n{self.fidelity or 'Its outputs were not compared with the dense ones.'}"
        if total.ms is None or total.dense_ms is None:
            return text
        gain = total.dense_ms / total.ms
        speed = f"{gain:.2f}x faster" if gain >= 1 else f"{1 / gain:.2f}x SLOWER"
        where = f"In {self.runtime} at batch {self.batch_size}"
        return f"{text}\n{where}, the compressed model is {speed} than the dense one."

    def __str__(self) -> str:
        return f"{as_text(*self._table())}\n\n{self._verdict()}"

    __repr__ = __str__

    def to_json(self) -> str:
        return json.dumps(asdict(self), indent=1)

    def to_html(self) -> str:
        """The table as an HTML fragment. ``report`` writes a whole page."""
        return f"{as_html(*self._table())}\n<p>{escape(self._verdict())}</p>"

    def to_csv(self) -> str:
        """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(column.name for column in fields(Row))
        for row in (*self.layers, self.total):
            writer.writerow(
                f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell
                for cell in astuple(row)
            )
        return text.getvalue()


def summary(
    model: nn.Module,
    example_input: Any,
    *,
    batch_size: int | None = None,
    runtime: str = TORCH,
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
    check_runtime(runtime)
    inner = unwrap(model)
    example = Reader(inner, forward, "example_input").example(example_input)
    layers = named_layers(inner)
    originals = {m: m._original() for m in layers.values() if isinstance(m, CPBlock)}
    with swapped(inner, originals):
        before = _costs(inner, example[:1])
    after = _costs(inner, example[:1])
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
        for name, (dense_ms, ms) in _latencies(inner, originals, batch, runtime).items():
            rows[name] = replace(rows[name], dense_ms=dense_ms, ms=ms)
    total = rows.pop(None)
    return Summary(list(rows.values()), total, batch_size, fidelity(inner), runtime)


def _costs(model: nn.Module, example: Batch) -> dict[str | None, tuple[int, int]]:
    found = profile(model, example)
    costs = {n: (count_parameters(m), found.macs_of(m)) for n, m in named_layers(model).items()}
    return {**costs, None: (count_parameters(model), found.macs)}  # type: ignore[dict-item]


def _latencies(
    model: nn.Module, originals: Mapping[Any, nn.Module], batch: Batch, runtime: str
) -> dict[str | None, tuple[float, float]]:
    """Nothing here sets the precision, so these are the times of what the user runs."""
    with seeded(0), eager(), torch.no_grad(), in_eval(model):
        dense_ms, ms = compare([model_timer(model, m, batch, runtime) for m in (originals, {})])
        if runtime != TORCH:
            return {None: (dense_ms, ms)}
        run, device = partial(batch.call, model), device_of(model)
        after = layer_times(named_layers(model), run, device)
        with swapped(model, originals):
            before = layer_times(named_layers(model), run, device)
    return {**{name: (before[name], after[name]) for name in after}, None: (dense_ms, ms)}
