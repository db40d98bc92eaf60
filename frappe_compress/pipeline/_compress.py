"""The one call."""

from __future__ import annotations

import copy
import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import torch
from torch import nn

from frappe_compress._checks import check_choice, check_model, check_rank, check_seed
from frappe_compress._progress import Progress
from frappe_compress._state import in_eval, plain_tensors, seeded, set_mode
from frappe_compress.blocks._block import CPBlock
from frappe_compress.blocks._layout import Layout
from frappe_compress.blocks._names import check_editable, named_layers, unwrap
from frappe_compress.blocks._notes import set_fidelity, set_note
from frappe_compress.blocks._swap import relink, swap, update_optimizer
from frappe_compress.cp._decompose import FORMS, SOLVERS
from frappe_compress.data._batch import Forward
from frappe_compress.data._fidelity import Fidelity
from frappe_compress.data._reader import Reader
from frappe_compress.pipeline._fitter import Fitter
from frappe_compress.pipeline._inputs import Inputs
from frappe_compress.pipeline._job import Job, Rank, RankRule, choice_of
from frappe_compress.pipeline._select import LayerSpec, Selection, listed, matching, select
from frappe_compress.pipeline.calibration._calibrator import Choice
from frappe_compress.pipeline.rules._frappe import Frappe
from frappe_compress.pipeline.rules._tolerance import Tolerance

M = TypeVar("M", bound=nn.Module)
RankSpec = int | Mapping[str, int] | RankRule
DEFAULT_RULE = Frappe()
FAR = "the compressed model is far from the dense one"

_log = logging.getLogger("frappe_compress")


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

    Warns
    -----
    UserWarning
        If the result is far from the dense model, or the inputs had to be guessed.
    """
    check_options(rank, form, solver, seed)
    if optimizer is not None and not isinstance(optimizer, torch.optim.Optimizer):
        raise TypeError(f"optimizer must be a torch optimizer, got {type(optimizer).__name__}")
    if layer is None and isinstance(rank, Mapping):
        layer = list(rank)
    options = (calibration, example_input, forward, form, solver, seed, progress)
    with working_on(model, layer, rank, *options) as (job, selection, fitter):
        ranks = resolve(job, rank, insist=layer is not None)
        fitted = fitter.blocks({job.layers[name]: choice for name, choice in ranks.items()})
        measured = job.fidelity(ranks) if ranks and fitter.calibrator else None
    blocks = {selection.originals[name]: fitted[job.layers[name]] for name in ranks}
    for twin, name in selection.copies.items():
        if name in ranks:
            trained = any(p.requires_grad for p in twin.parameters())
            blocks[twin] = copy.deepcopy(fitted[job.layers[name]]).to(next(twin.parameters()))
            blocks[twin].requires_grad_(trained)
    for name in ranks:
        block = fitted[job.layers[name]]
        _log.info("%s: rank %d, weight error %.3f", name, block.rank, block.error)
    if measured is not None:
        _log.info("%s", measured)
    if message := _caution(job, fitter, bool(blocks), measured):
        warnings.warn(message, stacklevel=2)
    elif measured is None and isinstance(rank, RankRule):
        _log.warning(
            "compress chose ranks from the weights alone, and had no inputs to check them on; "
            "check the model's score, or pass example_input=, which also loses less accuracy"
        )
    layers = named_layers(job.model)
    with ExitStack() as undo:
        for dense, block in blocks.items():
            set_mode(block, dense.training)
        swap(job.model, blocks, undo)
        if optimizer is not None:
            update_optimizer(optimizer, blocks, undo)
        for name, reason in job.skipped.items():
            if name in layers and name not in ranks and not isinstance(layers[name], CPBlock):
                set_note(layers[name], reason)
        if blocks:
            set_fidelity(job.model, measured)
        undo.pop_all()
    return model


@contextmanager
def working_on(
    model: nn.Module,
    layer: LayerSpec,
    rank: Any,
    calibration: Any,
    example_input: Any,
    forward: Forward | None,
    form: str,
    solver: str,
    seed: int,
    progress: bool,
) -> Iterator[tuple[Job, Selection, Fitter]]:
    """Hold the model in eval mode, with plain layers in place of the selected ones."""
    check_model(model)
    if any(isinstance(part, nn.parallel.DistributedDataParallel) for part in model.modules()):
        raise ValueError(
            "DistributedDataParallel would not synchronise the new parameters; "
            "compress model.module, then wrap it again"
        )
    inner, seed, bar = unwrap(model), int(seed), Progress(progress)
    check_editable(inner)
    with seeded(seed), plain_tensors(), in_eval(inner):
        selection = select(inner, layer)
        if selection.guessed_copies:
            warnings.warn(
                f"the frozen layers {', '.join(selection.guessed_copies[:3])} have nearly the "
                "weights of others, so they are taken for an averaged copy and get the same "
                "blocks; if they are none, leave them out of layer=",
                stacklevel=4,
            )
        pairs = zip(selection.originals.values(), selection.layers.values(), strict=True)
        with ExitStack() as undo:
            swap(inner, {old: new for old, new in pairs if old is not new}, undo)
            # Whichever of a network and its averaged copy runs, the same layers are fitted.
            relink(inner, {m: selection.layers[name] for m, name in selection.copies.items()}, undo)
            reader, example = Reader(inner, forward, "example_input"), None
            borrowed = example_input is None
            # A rule may bring an example, or validation data whose first batch can serve as one.
            if (given := getattr(rank, "example_input", None)) is not None:
                example_input = given
            if example_input is not None:
                example = reader.example(example_input)
            elif calibration is None and isinstance(rank, Tolerance):
                example = rank._example(inner, forward)
            inputs = Inputs(inner, calibration, example, forward, seed, borrowed)
            fitter = Fitter(inputs, selection.layers.values(), solver, bar)
            yield Job(selection, fitter, form, bar), selection, fitter


def _caution(job: Job, fitter: Fitter, replaced: bool, measured: Fidelity | None) -> str:
    """All that the user should be warned of, as one message."""
    parts = [fitter.inputs.doubt]
    if not replaced:
        parts.append(f"no layer was replaced: {listed(job.skipped)}")
    elif measured is not None and measured.poor:
        remedies = [
            "a larger budget or higher ranks, or Tolerance",
            *["real inputs as calibration="] * (measured.inputs != "real"),
            *["a forward= that returns only what you use"] * (job.forward is None),
        ]
        parts.append(
            f"{FAR}, so check its score. {measured} "
            f"Try {'; '.join(remedies)}; or finetune with the dense model as teacher"
        )
    elif measured is None and fitter.calibrator is not None:
        parts.append("calibration has too few samples to hold any out, so the result is unchecked")
    return ". Also, ".join(filter(None, parts))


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


def resolve(job: Job, rank: RankSpec, insist: bool = False) -> dict[str, Choice]:
    """Return the rank of each layer to replace, and note why the others stay dense.

    With ``insist``, an int is obeyed even where its block would be larger than the layer.
    """
    wanted: dict[str, Rank]
    if isinstance(rank, RankRule):
        wanted, insist = dict(rank.ranks(job)), False
        if unknown := [name for name in wanted if name not in job.layers]:
            raise ValueError(f"the rank rule returned layers that were not selected: {unknown}")
    elif isinstance(rank, Mapping):
        select(job.model, list(rank))  # for its errors
        names = {m: name for name, m in (*named_layers(job.model).items(), *job.layers.items())}
        wanted = {
            names[layer]: value
            for pattern, value in rank.items()
            for layer in matching(job.model, pattern)
            if names[layer] not in job.skipped
        }
        insist = True
        if odd := sorted(wanted.keys() ^ job.layers.keys()):
            raise ValueError(f"rank and layer must cover the same layers, but differ in {odd}")
    else:
        wanted = dict.fromkeys(job.layers, rank)
    ranks: dict[str, Choice] = {}
    for name, layer in job.layers.items():
        if (choice := choice_of(name, wanted.get(name), job.form)) is None:
            job.skipped.setdefault(name, "the rank rule left it dense")
            continue
        chosen, form = choice
        if chosen > (largest := Layout.of(layer, form).largest_saving_rank):
            reason = (
                f"at rank {chosen} the block is larger than the layer (it saves up to {largest})"
            )
            if not insist:
                job.skipped[name] = reason
                continue
            warnings.warn(f"layer {name!r}: {reason}", stacklevel=3)
        ranks[name] = choice
    return ranks
