"""``rank`` and ``inspect``: commands that need no model."""

from __future__ import annotations

import difflib
import math
import warnings
from argparse import Namespace
from dataclasses import asdict
from typing import Any

import numpy as np
from torch import Tensor
from tqdm.auto import tqdm

from frappe_compress._table import as_text
from frappe_compress.cp import form_shape
from frappe_compress.rank import RankEstimate, estimate_rank
from frappe_compress.reporting import plot_importances
from frappe_compress.storage import read_arrays


def _estimate(tensor: Any, args: Namespace) -> RankEstimate:
    return estimate_rank(tensor, max_rank=args.max_rank, method=args.method, seed=args.seed)


def run_rank(args: Namespace) -> tuple[str, Any]:
    arrays = read_arrays(args.file, lambda shapes: [_choose(shapes, args)])
    tensor = arrays[_choose(arrays, args)]
    if isinstance(tensor, Tensor):
        tensor = tensor.detach().to_dense()
        tensor = (tensor.double() if tensor.is_floating_point() else tensor).numpy()
    missing = np.isnan(tensor)
    count = int(missing.sum())
    if count:
        if args.fill_nan is None:
            raise ValueError(f"{args.file} has {count:,} NaN values; fill them with --fill-nan 0")
        tensor = np.where(missing, args.fill_nan, tensor)
    estimate = _estimate(tensor, args)
    if args.plot:
        plot_importances(estimate, args.plot)
    text = "rank {} (90% interval: {} to {})".format(estimate.rank, *estimate.interval)
    return text, {"shape": tensor.shape, **asdict(estimate)}


def _choose(arrays: dict[str, Any], args: Namespace) -> str:
    tensors = [name for name, array in arrays.items() if array.ndim >= 3] or list(arrays)
    if args.layer is None:
        if len(tensors) == 1:
            return tensors[0]
        shown = ", ".join(name.removesuffix(".weight") for name in tensors[:4])
        raise ValueError(
            f"{args.file} holds {len(tensors)} tensors; pick one with --layer: {shown}"
        )
    endings = (f".{args.layer}", f".{args.layer}.weight")
    matches = [name for name in arrays if f".{name}".endswith(endings)]
    matches.sort(key=lambda name: name.count("."))
    shallowest = [name for name in matches if name.count(".") == matches[0].count(".")]
    if len(shallowest) == 1:
        return shallowest[0]
    nearest = matches[:3] or difflib.get_close_matches(args.layer, tensors, cutoff=0)
    raise ValueError(
        f"no single layer {args.layer!r} in {args.file}; the nearest: {', '.join(nearest)}"
    )


def run_inspect(args: Namespace) -> tuple[str, Any]:
    every = read_arrays(args.file, lambda shapes: ())
    arrays = {name: array for name, array in every.items() if array.ndim >= 2}
    if not arrays:
        raise ValueError(f"{args.file} holds no convolution or linear weights")
    prefix = "module." if all(name.startswith("module.") for name in arrays) else ""
    layers: list[dict[str, Any]] = []
    for key, weight in tqdm(arrays.items(), "estimating", leave=False, disable=None):
        name = key.removeprefix(prefix).removesuffix(".weight")
        shape = tuple(weight.shape)
        layer = {"name": name, "shape": shape, "params": math.prod(shape), "note": ""}
        layers.append({**layer, "rank": None, "interval": None, "params_at_rank": None})
        if len(shape) > 2 and shape[1] > 1:
            layers[-1].update(_ranked(weight, args))
    rows = [["layer", "shape", "params", "rank", "interval", "params at rank", "note"]]
    for row in layers:
        ranked = ["", "", ""]
        if row["rank"] is not None:
            interval = "{}-{}".format(*row["interval"])
            ranked = [str(row["rank"]), interval, f"{row['params_at_rank']:,}"]
        shown = "x".join(map(str, row["shape"]))
        rows.append([str(row["name"]), shown, f"{row['params']:,}", *ranked, str(row["note"])])
    total = sum(layer["params"] for layer in layers)
    rows.append(["total", "", f"{total:,}", "", "", "", ""])
    footer = "A layer's MACs are its params times its output positions, which need the model."
    return f"{as_text(rows, (0, 6))}\n\n{footer}", {"layers": layers}


def _ranked(weight: Any, args: Namespace) -> dict[str, Any]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            estimate = _estimate(weight, args)
        except ValueError as error:
            return {"note": str(error)}
    sides = [side for side in form_shape(weight.shape, "cp3") if side > 1]
    return {
        "rank": estimate.rank,
        "interval": estimate.interval,
        "params_at_rank": estimate.rank * sum(sides),
        "note": "; ".join(str(warning.message) for warning in caught),
    }
