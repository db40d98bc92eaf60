"""The one call."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import nn

from frappe_compress._checks import check_model
from frappe_compress._progress import Progress
from frappe_compress._settings import Settings
from frappe_compress._state import in_eval, plain_tensors, seeded, set_mode
from frappe_compress.blocks._block import CPBlock
from frappe_compress.data._batch import Forward
from frappe_compress.data._reader import Reader
from frappe_compress.measure._sensitivity import measure
from frappe_compress.model._cost import Profile
from frappe_compress.model._intercept import swap
from frappe_compress.model._names import check_editable, named_layers, unwrap
from frappe_compress.model._notes import set_fidelity, set_note
from frappe_compress.model._optimizer import update_optimizer
from frappe_compress.model._select import LayerSpec, Selection, listed, select
from frappe_compress.objective._doubts import Doubt
from frappe_compress.objective._fidelity import Fidelity
from frappe_compress.pipeline._advice import advise, better_ranks, caution
from frappe_compress.pipeline._job import Job, RankRule, no_size
from frappe_compress.pipeline._plan import RankSpec, check_ranks, plan
from frappe_compress.pipeline._verify import ONLY_READ, exact_block, find_faults, verdict
from frappe_compress.pipeline.rules._budget import Budget
from frappe_compress.pipeline.rules._frappe import Baseline, Frappe
from frappe_compress.sampling._samples import Samples, sample
from frappe_compress.sampling._source import Inputs, Source, find_inputs

M = TypeVar("M", bound=nn.Module)
DEFAULT_RULE = Frappe()

_log = logging.getLogger("frappe_compress")
_IDLE = "it is never called"


def compress(
    model: M,
    layer: LayerSpec = None,
    *,
    rank: RankSpec = DEFAULT_RULE,
    calibration: Any = None,
    example_input: Any = None,
    forward: Forward | None = None,
    form: str = "cp3",
    solver: str = "als",
    optimizer: torch.optim.Optimizer | None = None,
    seed: int = 0,
    progress: bool = True,
    effort: float = 1.0,
    outputs: str | None = None,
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
        A tensor of inputs, a data set, or an iterable of batches; labels are not needed. Blocks
        are then fitted to the layers' outputs and not their weights. Samples are drawn from all of
        it, and some are held out to check the result.
    example_input
        One batch: real, or only of the right shape and scale. Costs are counted at its size.
        Without ``calibration``, synthetic inputs like it take that place.
    forward
        ``forward(model, batch)`` runs the model on one of your batches, and returns the tensors
        that must stay the same.
    form
        ``"cp3"`` is 1×1, depthwise k×k, 1×1. ``"cp4"`` splits the k×k into k×1 and 1×k.
    solver
        ``"als"``, or ``"tensorly"`` for its ``parafac``.
    optimizer
        Gets the new parameters in the old ones' groups. Other parameters keep their state.
    progress
        Show a bar on stderr, once the work has taken a few seconds.
    effort
        Scales the samples and the solver's steps, and so roughly the time: 0.25 for a quick look,
        4 for the best result. Memory does not grow with it.
    outputs
        ``"classes"`` for scores that compete, whose loss is stated in points, or ``"values"`` for
        anything else. By default the dense model's outputs decide, and the verdict says how.

    Warns
    -----
    UserWarning
        If the result is far from the dense model, or the inputs are guessed or in doubt.
    """
    settings = Settings(form, solver, seed, effort, Progress(progress), outputs)
    compress_and_keep_samples(
        model, layer, rank, calibration, example_input, forward, optimizer, settings
    )
    return model


def compress_and_keep_samples(
    model: nn.Module,
    layer: LayerSpec,
    rank: RankSpec,
    calibration: Any,
    example_input: Any,
    forward: Forward | None,
    optimizer: torch.optim.Optimizer | None,
    settings: Settings,
) -> Samples | None:
    """A later step can judge its own result on the samples that the verdict was from."""
    check_ranks(rank)
    if optimizer is not None and not isinstance(optimizer, torch.optim.Optimizer):
        raise TypeError(f"optimizer must be a torch optimizer, got {type(optimizer).__name__}")
    if layer is None and isinstance(rank, Mapping):
        layer = list(rank)
    ruled, found, remedy = isinstance(rank, RankRule), None, ""

    with borrowed(model, settings.seed) as inner:
        selection = select(inner, layer)
        # Layers that are named, and that get a rank each, are replaced or refused: never skipped.
        named = selection.named and (not ruled or isinstance(rank, Frappe | Baseline))
        free = ruled and not named  # the rule may leave any layer dense
        inputs = inputs_for(inner, rank, calibration, example_input, forward)
        samples = None
        if inputs.source is not None:
            selection, samples = prepare(inner, selection, inputs.source, rank, named, settings)

        while True:
            # Measure, plan and fit.
            with selection.plain(inner):
                layers = selection.layers.values()
                measured = measure(inner, layers, samples, settings) if samples else None
                job = Job(inner, selection, inputs, measured, settings)
                ranks = plan(job, rank, insist=layer is not None)
                fitted = job._blocks(ranks)
            blocks = selection.with_copies({name: fitted[job.layers[name]] for name in ranks})
            if not (samples and measured and blocks):
                break
            # Verify with the blocks swapped in. If layers are at fault, go round without them.
            faults = find_faults(inner, blocks, measured.reference.batches[0], free)
            if (rest := _without(selection, faults, named)).layers == selection.layers:
                found = verdict(inner, blocks, samples, settings)
                break
            selection = rest

        if found is not None and found.poor and named and ruled:
            with selection.plain(inner):
                remedy = better_ranks(job, ranks)

    for name in ranks:
        block = blocks[selection.originals[name]]
        _log.debug("%s: rank %d, weight error %.3f", name, block.rank, block.error)
    if named and inputs.doubt:  # the usual way to call it, and no cause for alarm
        _log.warning("%s", inputs.doubt)
    cautions = [
        "" if named else inputs.doubt,
        "" if blocks else f"no layer was replaced: {listed(job.skipped)}",
        caution(found, remedy, forward is not None) if blocks and samples else "",
    ]
    if any(cautions):
        warnings.warn(". Also, ".join(filter(None, cautions)), stacklevel=3)
    swap_for_good(inner, blocks, job.skipped, found, optimizer)
    return samples


def prepare(
    model: nn.Module,
    selection: Selection,
    source: Source,
    rank: RankSpec,
    named: bool,
    settings: Settings,
) -> tuple[Selection, Samples]:
    """Drop the layers that a trial swap shows to be at fault, and draw the samples."""
    ruled = isinstance(rank, RankRule)
    free = ruled and not named
    trial = selection.with_copies({n: exact_block(m) for n, m in selection.layers.items()})
    faults = find_faults(model, trial, source.example, free)
    selection = _without(selection, faults, named)
    idle = _never_run(selection, source.profile)
    if ruled and not selection.named:
        selection, idle = selection.without(dict.fromkeys(idle, _IDLE)), {}
    if free:
        share = rank.macs or rank.latency if isinstance(rank, Budget) else None
        advise(selection, source.profile, share, settings.progress)
    samples = sample(model, trial, source, settings, planned=ruled, named=named)
    return selection, _doubting(samples, list(idle.values()))


@contextmanager
def borrowed(model: nn.Module, seed: int) -> Iterator[nn.Module]:
    """The model without its wrappers, held in eval mode."""
    check_model(model)
    if any(isinstance(part, nn.parallel.DistributedDataParallel) for part in model.modules()):
        raise ValueError(
            "DistributedDataParallel would not synchronise the new parameters; "
            "compress model.module, then wrap it again"
        )
    check_editable(inner := unwrap(model))
    with seeded(seed), plain_tensors(), in_eval(inner):
        yield inner


def inputs_for(
    model: nn.Module, rank: Any, calibration: Any, example_input: Any, forward: Forward | None
) -> Inputs:
    """A rule may bring an example of its own. Only a rule makes us guess at inputs."""
    reader, example = Reader(model, forward, "example_input"), None
    if (given := getattr(rank, "example_input", None)) is not None or example_input is not None:
        example = reader.example(example_input if given is None else given)
    elif calibration is None and hasattr(rank, "_example"):
        example = rank._example(model, forward)
    if calibration is None and example is None:
        if not isinstance(rank, RankRule):
            return Inputs(forward)
        if isinstance(rank, Budget) and rank.params is None:
            raise no_size("time" if rank.macs is None else "macs")
    return find_inputs(model, calibration, example, forward, borrowed=example_input is None)


def _without(selection: Selection, faults: dict[nn.Module, str], named: bool) -> Selection:
    """The layers that remain once those at fault stay dense."""
    rest = selection.without(faults)
    for name in selection.layers.keys() - rest.layers.keys() if named else ():
        if (reason := rest.skipped[name]) != ONLY_READ:  # a block's weight can be read too
            raise ValueError(f"layer {name!r} cannot be compressed: {reason}")
    return selection if named else rest


def _never_run(selection: Selection, profile: Profile) -> dict[nn.Module, str]:
    """The selected layers, with their names, that did not run; nor did an averaged copy."""
    ran = {name for twin, name in selection.copies.items() if twin in profile.calls}
    return {
        layer: name
        for name, layer in selection.originals.items()
        if layer not in profile.calls and name not in ran
    }


def _doubting(samples: Samples, idle: list[str]) -> Samples:
    """Make the verdict say which of the layers it cannot speak for."""
    if not idle:
        return samples
    doubt = Doubt(f"the check does not cover {listed(dict.fromkeys(idle, _IDLE))}")
    judge = replace(samples.judge, doubts=(*samples.judge.doubts, doubt))
    return replace(samples, judge=judge)


def swap_for_good(
    model: nn.Module,
    blocks: Mapping[nn.Module, CPBlock],
    reasons: Mapping[str, str],
    found: Fidelity | None,
    optimizer: torch.optim.Optimizer | None,
) -> None:
    with ExitStack() as undo:
        for dense, block in blocks.items():
            set_mode(block, dense.training)
        swap(model, blocks, undo)
        if optimizer is not None:
            update_optimizer(optimizer, blocks, undo)
        for name, layer in named_layers(model).items():
            if name in reasons and not isinstance(layer, CPBlock):
                set_note(layer, reasons[name])
        if blocks:
            set_fidelity(model, found)
        undo.pop_all()
