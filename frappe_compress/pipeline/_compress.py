"""The one call, and a function for each of its stages."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from torch import nn

from frappe_compress._checks import check_model
from frappe_compress._progress import Progress
from frappe_compress._settings import Settings
from frappe_compress._state import in_eval, plain_tensors, seeded, set_mode
from frappe_compress._warn import warn
from frappe_compress.blocks import Choice, CPBlock
from frappe_compress.core import Forward, Reader
from frappe_compress.evaluation import TorchModel, verdict
from frappe_compress.fidelity import Doubt, Fidelity
from frappe_compress.model import (
    LayerSpec,
    NoLayerError,
    Profile,
    Selection,
    check_editable,
    listed,
    named_layers,
    select,
    set_fidelity,
    set_note,
    swap,
    unwrap,
    update_optimizer,
    update_optimizers,
)
from frappe_compress.pipeline._advice import advise, better_ranks, caution
from frappe_compress.pipeline._verify import ONLY_READ, exact_block, find_faults
from frappe_compress.sampling import Given, Inputs, Samples, find_inputs, sample
from frappe_compress.search import (
    Blocks,
    Job,
    Needs,
    RankRule,
    RankSpec,
    choose_ranks,
    needs_of,
    no_size,
    read_rank,
)
from frappe_compress.search.goals import Frappe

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
        keys of ``rank`` if that is a dict. Linear layers are replaced only when selected. With a
        ``!`` in front, a name or glob leaves out a layer, or all the layers inside a module.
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
        Gets the new parameters in the old ones' groups. Other parameters keep their state. It can
        be left out, since the same is done for every optimizer that trains a replaced layer.
    progress
        Show a bar on stderr, once the work has taken a few seconds.
    effort
        Scales the samples and the solver's steps, and so roughly the time: 0.25 for a quick look,
        4 for the best result. Memory grows far less than time does.
    outputs
        ``"classes"`` for scores that compete, whose loss is stated in points, or ``"values"`` for
        anything else. By default the dense model's outputs decide, and the verdict says how.

    Warns
    -----
    UserWarning
        If the result is far from the dense model, or the inputs are guessed or in doubt.
    """
    settings = Settings(form, solver, seed, effort, Progress(progress), outputs)
    given = Given(calibration, example_input, forward)
    run_stages(model, layer, rank, given, settings, optimizer)
    return model


def run_stages(
    model: nn.Module,
    layer: LayerSpec,
    rank: RankSpec,
    given: Given,
    settings: Settings,
    optimizer: torch.optim.Optimizer | None = None,
) -> Samples | None:
    """Do ``compress``. A later step can judge its own result on the samples that this returns."""
    rule, layer = read_rank(rank, layer)
    needs = needs_of(rule)
    _check_optimizer(optimizer)
    with eval_context(model, settings.seed) as inner:
        selection = select(inner, layer)
        # Layers that are named, and that get a rank each, are replaced or refused: never skipped.
        request = Request(rule, needs, named=selection.named and needs.ranks_named)
        inputs = inputs_for(inner, needs, given)
        selection, samples = prepare(inner, selection, inputs, request, settings)
        fitted = _fit_soundly(inner, selection, inputs, samples, request, settings)
        fidelity = verdict_on_blocks(inner, fitted.blocks, samples, settings)
        remedy = _remedy(inner, fitted, fidelity, request)
    _tell(fitted, inputs, request, fidelity, remedy)
    commit_swap(inner, fitted.blocks, fitted.job.skipped, fidelity, optimizer)
    return samples


@dataclass(frozen=True)
class Request:
    """The rule, and whether each selected layer must be replaced or else refused."""

    rule: RankRule
    needs: Needs
    named: bool

    @property
    def free(self) -> bool:
        """Whether the rule may leave any layer dense."""
        return self.needs.chooses and not self.named


@dataclass(frozen=True)
class _Fitted:
    """A plan's choices by name, and its blocks by the modules that they replace."""

    job: Job
    selection: Selection
    choices: dict[str, Choice]
    blocks: Blocks


def _check_optimizer(optimizer: Any) -> None:
    if optimizer is not None and not isinstance(optimizer, torch.optim.Optimizer):
        raise TypeError(f"optimizer must be a torch optimizer, got {type(optimizer).__name__}")


@contextmanager
def eval_context(model: nn.Module, seed: int) -> Iterator[nn.Module]:
    """The model without its wrappers, held in eval mode."""
    check_model(model)
    if any(isinstance(part, nn.parallel.DistributedDataParallel) for part in model.modules()):
        raise ValueError(
            "DistributedDataParallel would not synchronise the new parameters; "
            "compress model.module, then wrap it again"
        )
    inner = unwrap(model)
    check_editable(inner)
    with seeded(seed), plain_tensors(), in_eval(inner):
        yield inner


def inputs_for(model: nn.Module, needs: Needs, given: Given) -> Inputs:
    """A rule may bring an example of its own. Only one that chooses makes us guess at inputs."""
    reader = Reader(model, given.forward, "example_input")
    example = None
    if needs.example_input is not None:
        example = reader.example(needs.example_input)
    elif given.example_input is not None:
        example = reader.example(given.example_input)
    elif given.calibration is None and needs.spare_example is not None:
        example = needs.spare_example(model, given.forward)
    if given.calibration is None and example is None:
        if not needs.chooses:
            return Inputs(given.forward)
        if needs.size_for is not None:
            raise no_size(needs.size_for)
    return find_inputs(model, given, example)


def prepare(
    model: nn.Module, selection: Selection, inputs: Inputs, request: Request, settings: Settings
) -> tuple[Selection, Samples | None]:
    """Drop the layers that a trial swap shows to be at fault, and draw the samples."""
    source = inputs.source
    if source is None:
        return selection, None
    exact = {name: exact_block(layer) for name, layer in selection.layers.items()}
    trial = selection.with_copies(exact)
    faults = find_faults(model, trial, source.example, request.free)
    selection = _without(selection, faults, request.named)
    idle = _never_run(selection, source.profile)
    if request.needs.chooses and not selection.named:
        selection = selection.without(dict.fromkeys(idle, _IDLE))
        idle = {}
    if request.free:
        advise(selection, source.profile, request.needs.share, settings.progress)
    # A fit to guessed inputs is compared with the fit to the weights, whatever the rule does.
    planned = request.needs.chooses and (request.needs.compares or source.guess is not None)
    samples = sample(
        model,
        trial,
        source,
        settings,
        planned=planned,
        named=request.named,
        confirms=request.needs.confirms,
    )
    return selection, _flag_uncalled_layers(samples, list(idle.values()))


def _fit_soundly(
    model: nn.Module,
    selection: Selection,
    inputs: Inputs,
    samples: Samples | None,
    request: Request,
    settings: Settings,
) -> _Fitted:
    """Measure, plan and fit. If a real swap then shows layers at fault, start over without them."""
    job = Job(model, selection, inputs, samples, settings)
    with selection.plain(model):
        measured = job.measured
        choices = choose_ranks(job, request.rule)
        blocks = job.blocks(choices)
    if measured is not None and blocks:
        faults = find_faults(model, blocks, measured.reference.batches[0], request.free)
        sound = _without(selection, faults, request.named)
        if sound.layers != selection.layers:
            return _fit_soundly(model, sound, inputs, samples, request, settings)
    return _Fitted(job, selection, choices, blocks)


def verdict_on_blocks(
    model: nn.Module, blocks: Blocks, samples: Samples | None, settings: Settings
) -> Fidelity | None:
    if not blocks or samples is None or not samples.verdict:
        return None
    return verdict(TorchModel(model, blocks), TorchModel(model), samples, (), settings.progress)


@contextmanager
def open_job(
    model: nn.Module, layer: LayerSpec, rule: RankRule, inputs: Inputs, settings: Settings
) -> Iterator[Job]:
    """The stages before the search, for a goal that builds files and leaves ``model`` dense."""
    try:
        selection = select(model, layer)
    except NoLayerError:  # int8 may still help
        if layer is not None:
            raise
        selection = Selection()
    request = Request(rule, needs_of(rule), named=False)
    selection, samples = prepare(model, selection, inputs, request, settings)
    if samples is None or not samples.verdict:
        raise ValueError("calibration has too few samples to hold any out; give more")
    job = Job(model, selection, inputs, samples, settings)
    with selection.plain(model):
        yield job


def _remedy(model: nn.Module, fitted: _Fitted, fidelity: Fidelity | None, request: Request) -> str:
    """What to try, if the ranks that a rule gave to named layers lose much."""
    if fidelity is None or not (fidelity.poor and request.named and request.needs.chooses):
        return ""
    with fitted.selection.plain(model):
        return better_ranks(fitted.job, fitted.choices)


def _tell(
    fitted: _Fitted, inputs: Inputs, request: Request, fidelity: Fidelity | None, remedy: str
) -> None:
    """Log each block, and give one warning of all that the user should beware of."""
    for name in fitted.choices:
        block = fitted.blocks[fitted.selection.originals[name]]
        _log.debug("%s: rank %d, weight error %.3f", name, block.rank, block.error)
    cautions = []
    if inputs.doubt and request.named:  # the usual way to call it, and no cause for alarm
        _log.warning("%s", inputs.doubt)
    else:
        cautions.append(inputs.doubt)
    if not fitted.blocks:
        cautions.append(f"no layer was replaced: {listed(fitted.job.skipped)}")
    elif inputs.source is not None:
        cautions.append(caution(fidelity, remedy, inputs.forward is not None))
    if any(cautions):
        warn(". Also, ".join(filter(None, cautions)))


def _without(selection: Selection, faults: dict[nn.Module, str], named: bool) -> Selection:
    """The layers that remain once those at fault stay dense."""
    rest = selection.without(faults)
    if not named:
        return rest
    for name in selection.layers.keys() - rest.layers.keys():
        if rest.skipped[name] != ONLY_READ:  # a block's weight can be read too
            raise ValueError(f"layer {name!r} cannot be compressed: {rest.skipped[name]}")
    return selection


def _never_run(selection: Selection, profile: Profile) -> dict[nn.Module, str]:
    """The selected layers, with their names, that did not run; nor did an averaged copy."""
    ran = {name for twin, name in selection.copies.items() if twin in profile.calls}
    return {
        layer: name
        for name, layer in selection.originals.items()
        if layer not in profile.calls and name not in ran
    }


def _flag_uncalled_layers(samples: Samples, idle: list[str]) -> Samples:
    """Make the verdict say which of the layers it cannot speak for."""
    if not idle:
        return samples
    doubt = Doubt(f"the check does not cover {listed(dict.fromkeys(idle, _IDLE))}")
    judge = replace(samples.judge, doubts=(*samples.judge.doubts, doubt))
    return replace(samples, judge=judge)


def commit_swap(
    model: nn.Module,
    blocks: Mapping[nn.Module, CPBlock],
    reasons: Mapping[str, str],
    fidelity: Fidelity | None,
    optimizer: torch.optim.Optimizer | None,
) -> None:
    with ExitStack() as undo:
        for dense, block in blocks.items():
            set_mode(block, dense.training)
        swap(model, blocks, undo)
        if optimizer is not None:
            update_optimizer(optimizer, blocks, undo)
        update_optimizers(blocks, undo)
        for name, layer in named_layers(model).items():
            if name in reasons and not isinstance(layer, CPBlock):
                set_note(layer, reasons[name])
        if blocks:
            set_fidelity(model, fidelity)
        undo.pop_all()
