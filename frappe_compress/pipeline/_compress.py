"""The one call."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any, TypeVar

import torch
from torch import nn

from frappe_compress._checks import check_choice, check_model, check_rank, check_seed
from frappe_compress._state import in_mode, plain_tensors, seeded
from frappe_compress.blocks._block import CPBlock
from frappe_compress.blocks._support import check_editable, named_layers, set_note, unwrap
from frappe_compress.blocks._swap import swap, update_optimizer
from frappe_compress.cp._decompose import FORMS, SOLVERS
from frappe_compress.pipeline._job import Job, RankRule
from frappe_compress.pipeline._select import LayerSpec, matching, select
from frappe_compress.pipeline.calibration._calibrator import Calibrator
from frappe_compress.pipeline.calibration._samples import Samples
from frappe_compress.pipeline.rules._frappe import Frappe

M = TypeVar("M", bound=nn.Module)
RankSpec = int | Mapping[str, int] | RankRule
DEFAULT_RULE = Frappe()

_log = logging.getLogger("frappe_compress")


def compress(
    model: M,
    layer: LayerSpec = None,
    *,
    rank: RankSpec = DEFAULT_RULE,
    calibration: Any = None,
    form: str = "cp3",
    solver: str = "als",
    optimizer: torch.optim.Optimizer | None = None,
    seed: int = 0,
) -> M:
    """Replace layers of ``model`` by CP blocks, in place, and return it.

    After an exception the model and the optimizer are as they were.

    Parameters
    ----------
    layer
        A name, a glob, or a list of them. None means every convolution worth replacing, or the
        keys of ``rank`` if that is a dict. Linear layers are replaced only when selected.
    rank
        An int, a dict by name or glob, or a rule such as ``Frappe``, ``Budget`` or ``Tolerance``.
    calibration
        A tensor of inputs, or an iterable of batches; labels are not needed. Blocks are then
        fitted to the layers' outputs and not their weights. At most 2,048 samples are read.
    form
        ``"cp3"`` is 1×1, depthwise k×k, 1×1. ``"cp4"`` splits the k×k into k×1 and 1×k.
    solver
        ``"als"``, or ``"tensorly"`` for its ``parafac``.
    optimizer
        Gets the new parameters in the old ones' groups. Other parameters keep their state.
    """
    check_options(rank, form, solver, seed)
    check_model(model)
    if optimizer is not None and not isinstance(optimizer, torch.optim.Optimizer):
        raise TypeError(f"optimizer must be a torch optimizer, got {type(optimizer).__name__}")
    if any(isinstance(part, nn.parallel.DistributedDataParallel) for part in model.modules()):
        raise ValueError(
            "DistributedDataParallel would not synchronise the new parameters; "
            "compress model.module, then wrap it again"
        )
    inner, seed = unwrap(model), int(seed)
    if layer is None and isinstance(rank, Mapping):
        layer = list(rank)
    check_editable(inner)
    with seeded(seed), plain_tensors(), in_mode(inner, False):
        selection = select(inner, layer)
        calibrator = None
        if calibration is not None:
            samples, layers = Samples.read(inner, calibration), list(selection.layers.values())
            calibrator = Calibrator(inner, layers, samples, form, solver, seed)
        job = Job(inner, selection, layer is not None, calibrator, form, solver, seed)
        ranks = _resolve(job, rank)
        blocks = job._blocks(ranks)
    if not blocks:
        reasons = "; ".join(sorted(set(job._notes.values())))
        warnings.warn(f"no layer was replaced: {reasons}", stacklevel=2)
    for name, chosen in ranks.items():
        _log.info("%s: rank %d, weight error %.3f", name, chosen, blocks[job.layers[name]].error)
    with ExitStack() as undo:
        for dense, block in blocks.items():
            block.train(dense.training)
        swap(inner, blocks, undo)
        if optimizer is not None:
            update_optimizer(optimizer, blocks, undo)
        for skipped, reason in job._notes.items():
            if not isinstance(skipped, CPBlock):
                set_note(skipped, reason)
        undo.pop_all()
    return model


def check_options(rank: Any, form: str, solver: str, seed: int) -> None:
    """Check what can be checked without a model."""
    check_choice(form, "form", FORMS)
    check_choice(solver, "solver", SOLVERS)
    check_seed(seed)
    if isinstance(rank, type):
        raise TypeError(f"rank must be a rule, not its class; write {rank.__name__}(...)")
    if isinstance(rank, Mapping):
        for name, value in rank.items():
            check_rank(value, f"rank[{name!r}]")
    elif not isinstance(rank, RankRule):
        check_rank(rank)


def _resolve(job: Job, rank: RankSpec) -> dict[str, int]:
    """Return the rank of each layer to replace, and note why the others stay dense."""
    if isinstance(rank, RankRule):
        wanted, insist = dict(rank.ranks(job)), False
        if unknown := [name for name in wanted if name not in job.layers]:
            raise ValueError(f"the rank rule returned layers that were not selected: {unknown}")
    elif isinstance(rank, Mapping):
        select(job.model, list(rank))  # for its errors
        names = {layer: name for name, layer in named_layers(job.model).items()}
        wanted = {
            names[layer]: value
            for pattern, value in rank.items()
            for layer in matching(job.model, pattern) - job._notes.keys()
        }
        insist = True
        if odd := sorted(wanted.keys() ^ job.layers.keys()):
            raise ValueError(f"rank and layer must cover the same layers, but differ in {odd}")
    else:
        wanted, insist = dict.fromkeys(job.layers, rank), job._named
    ranks = {}
    for name, layer in job.layers.items():
        if wanted.get(name) is None:
            job._notes.setdefault(layer, "the rank rule left it dense")
            continue
        chosen = check_rank(wanted[name], f"the rank of {name!r}")
        if chosen > (largest := job._layout(name).largest_saving_rank):
            reason = (
                f"at rank {chosen} the block is larger than the layer (it saves up to {largest})"
            )
            if not insist:
                job._notes[layer] = reason
                continue
            warnings.warn(f"layer {name!r}: {reason}", stacklevel=3)
        ranks[name] = chosen
    return ranks
