"""One call of ``compress``, as a rank rule sees it."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

from torch import nn

from frappe_compress._checks import check_choice, check_rank
from frappe_compress._memory import release_memory
from frappe_compress._settings import FORMS, Settings
from frappe_compress._state import plain_tensors
from frappe_compress.backends import (
    INT8,
    RUNTIMES,
    TARGETS,
    Coverage,
    Exporter,
    Runtime,
    Target,
    target_named,
)
from frappe_compress.blocks import Choice, CPBlock, Dense
from frappe_compress.core import Reader
from frappe_compress.evaluation import Runnable, TorchModel, draw_own, reference_on
from frappe_compress.fidelity import HARMLESS, Fidelity, Reference
from frappe_compress.fit import fit
from frappe_compress.model import Selection, profile, relink, select, swapped, wiring_of
from frappe_compress.sampling import Inputs, Samples, Source, small_example
from frappe_compress.search._costs import Costs, Macs, Parameters
from frappe_compress.search._hedge import Hedge
from frappe_compress.search._latency import Latency
from frappe_compress.sensitivity import Losses, Measured, measure

Rank = int | tuple[int, str] | None
Ranks = Mapping[str, Rank]
Blocks = Mapping[Any, CPBlock]  # by the modules that they replace
_Key = frozenset[tuple[Dense, Choice]]
UNITS = ("macs", "params", *RUNTIMES)

_log = logging.getLogger("frappe_compress")


@runtime_checkable
class RankRule(Protocol):
    """Anything with this method can be the ``rank`` of ``compress``."""

    def ranks(self, job: Job) -> Ranks:
        """Map names in ``job.layers`` to ranks. A layer left out, or given None, stays dense."""


class Job:
    """The layers that await a rank. ``compress`` makes it, and hands it to the rule.

    Wherever a rank is asked for, None means the dense layer, and ``(rank, "cp4")`` also sets the
    block's form.

    Attributes
    ----------
    model
        The model, still dense, in eval mode.
    layers
        The selected layers by name.
    named
        Whether the user gave each of them by its exact name.
    skipped
        By name, why each layer that stays dense does so. A rule may add its own reasons.
    form, seed, forward
        As given to ``compress``.
    selection, samples, settings, as_given, measured, exporter
        For the package's own goals. They may change in any release.
    """

    def __init__(
        self,
        model: nn.Module,
        selection: Selection,
        inputs: Inputs,
        samples: Samples | None,
        settings: Settings,
    ) -> None:
        self.model = model
        self.forward = inputs.forward
        self.form = settings.form
        self.seed = settings.seed
        self.layers: Mapping[str, Dense] = selection.layers
        self.named = selection.named
        self.skipped = dict(selection.skipped)
        self.selection = selection
        self._inputs = inputs
        self.settings = settings
        self.samples = samples
        self.as_given = wiring_of(model)  # for use inside ``selection.plain``
        self._costs: dict[str, Costs] = {}
        self._fitted: dict[_Key, dict[Dense, CPBlock]] = {}
        self._fidelities: dict[_Key, Fidelity] = {}
        self._references: dict[int, tuple[Any, Reference]] = {}

    @property
    def inputs(self) -> str | None:
        """The kind of inputs in use: ``"real"``, ``"synthetic"``, ``"guessed"``, or None."""
        if self._inputs.source is None:
            return None
        return "guessed" if self._inputs.doubt else self._inputs.source.kind

    def cost(self, name: str, rank: Rank, unit: str = "macs") -> float:
        """What one layer costs at ``rank``.

        The unit is ``"params"``, ``"macs"`` for one sample, or the name of a runtime for the
        milliseconds that the example takes in it.
        """
        return self._costs_in(unit).layer(self.layers[name], choice_of(name, rank, self.form))

    def total(self, ranks: Ranks, unit: str = "macs") -> float:
        """What the whole model costs at ``ranks``. ``{}`` gives the dense model's cost.

        A time is measured on the whole model, and is not the sum of its layers' times. Asking
        again about a plan gives another measurement.
        """
        return self._costs_in(unit).total(self._choices(ranks))

    def loss(self, name: str, rank: Rank, unit: str = "macs") -> float:
        """An estimate of ``fidelity(...).loss`` with only this layer replaced. They roughly add up.

        Without inputs it is the relative squared error of the weight. With a unit such as
        ``"onnxruntime-int8"``, it includes the rounding between the block's layers.
        """
        choice = choice_of(name, rank, self.form)
        rounds = unit in TARGETS and TARGETS[unit].precision == INT8
        return 0.0 if choice is None else self._losses.at(name, *choice, rounds)

    @contextmanager
    def trial(self, ranks: Ranks) -> Iterator[nn.Module]:
        """Hold the model compressed at ``ranks`` for the length of a ``with``.

        If the rule then returns the same ranks, the model gets these very blocks.
        """
        with swapped(self.model, self._blocks(ranks)):
            yield self.model

    def fidelity(self, ranks: Ranks, data: Any = None) -> Fidelity | None:
        """Fit the plan, and compare it with the dense model on inputs that the fit did not use.

        ``data`` may be inputs of your own, or ``"all"`` for all that are set aside for planning
        and not only the few of a quick check. It returns None if there are no such inputs. If the
        inputs' scale is a guess, the quick check gives the worst result of all plausible scales.
        """
        if self.measured is None:
            return None
        if (data is None or isinstance(data, str)) and not self.measured.samples.verdict:
            return None
        if data is not None:
            reference = self._reference(data)
            return self._compare(self._blocks(ranks), reference)
        key = frozenset(self._choices(ranks).items())
        if key not in self._fidelities:
            self._fidelities[key] = self._check(self._blocks(ranks))
        return self._fidelities[key]

    def correct(self, ranks: Ranks) -> list[str]:
        """Check a plan end to end, and raise ``loss`` for the layers where it was far too low.

        It returns their names. If there are any, plan again.
        """
        fidelity = self.fidelity(ranks)
        if fidelity is None or self.measured is None or fidelity.loss < HARMLESS / 2:
            return []
        blocks = self._blocks(ranks)

        names = {layer: name for name, layer in self.layers.items()}
        sample, _ = self.measured.seen[0]
        order = [layer for layer in profile(self.model, sample).calls if layer in blocks]

        def loss_of_first(count: int) -> float:
            if count == len(order):
                return fidelity.loss
            return self._check({layer: blocks[layer] for layer in order[:count]}).loss

        estimates = {names[layer]: self.loss(names[layer], ranks[names[layer]]) for layer in order}
        _log.debug("loss: %.3g estimated, %.3g measured", sum(estimates.values()), fidelity.loss)
        return self._losses.correct(estimates, loss_of_first)

    def _check(self, blocks: dict[Dense, CPBlock]) -> Fidelity:
        assert self.measured is not None
        if self._hedge is None:
            return self._compare(blocks, self.measured.reference)
        return self._hedge.worst(blocks)

    def _compare(self, blocks: Blocks, reference: Reference) -> Fidelity:
        if not blocks:
            return reference.unchanged()
        return reference.compare(TorchModel(self.model, blocks).answer)

    def _reference(self, data: Any) -> Reference:
        if id(data) not in self._references:
            self._references[id(data)] = data, self._new_reference(data)
        return self._references[id(data)][1]

    def _new_reference(self, data: Any) -> Reference:
        assert self.measured is not None
        samples = self.measured.samples
        if isinstance(data, str):
            check_choice(data, "data", ("all",))
            batches, judge = list(samples.batches(samples.plan)), samples.judge
        else:
            reader = Reader(self.model, self.forward, "data")
            drawn, _, judge = draw_own(samples, reader, data, self.seed)
            batches = list(samples.batches(drawn))
        if not batches:
            return self.measured.reference
        return reference_on(TorchModel(self.model), batches, judge)

    @cached_property
    def measured(self) -> Measured | None:
        """A search that fits no block never needs it."""
        if self.samples is None:
            return None
        return measure(self.model, self.layers.values(), self.samples, self.settings)

    @cached_property
    def exporter(self) -> Exporter:
        example, source = self._inputs.example, self._inputs.source
        if example is None:
            assert source is not None
            example = source.single
        samples = None if self.samples is None else self.samples.for_files(self.model)
        return Exporter(example, self.settings.any_size, samples)

    def blocks(self, ranks: Ranks) -> Blocks:
        """A plan's fitted blocks, by the modules in the user's own model that they replace."""
        fitted = self._blocks(ranks)
        by_name = {name: fitted[self.layers[name]] for name, rank in ranks.items() if rank}
        return self.selection.with_copies(by_name)

    def build(
        self,
        ranks: Ranks,
        target: Target | None,
        coverage: Coverage = 1.0,
        exporter: Exporter | None = None,
    ) -> Runnable:
        if not isinstance(target, Runtime):
            return TorchModel(self.model, self._blocks(ranks))
        if any(ranks.values()):
            self.release()
        blocks = self.blocks(ranks)
        with self.as_given(), swapped(self.model, blocks):
            return (exporter or self.exporter).build(self.model, target, coverage)

    def release(self) -> None:
        """Let go of all that can be remade, since fitting and training need the most memory."""
        self.exporter.forget()
        for costs in self._costs.values():
            if isinstance(costs, Latency):
                costs.unload()
        release_memory()

    def on(self, model: nn.Module, names: list[str]) -> Job:
        """A job with the same inputs, for some layers of a model that was copied from this one."""
        assert self.samples is not None
        source = Source.of(model, self.samples.source.origin)
        inputs, samples = replace(self._inputs, source=source), replace(self.samples, source=source)
        return Job(model, select(model, names), inputs, samples, self.settings)

    @cached_property
    def _hedge(self) -> Hedge | None:
        """For guessed inputs. A whole model needs none if its batch norms vouch for the scale."""
        if self.measured is None:
            return None
        guess = self.measured.samples.source.guess
        if guess is None or (guess.vouched and not self.named):
            return None
        return Hedge(self.model, self.measured, guess, self.settings)

    @cached_property
    def _losses(self) -> Losses:
        """They are measured on the dense model, even if a rule first asks during a trial."""
        dense = {block: layer for plan in self._fitted.values() for layer, block in plan.items()}
        with plain_tensors(), ExitStack() as undo:
            relink(self.model, dense, undo)
            return Losses(self.model, self.layers, self.measured, self.settings)

    def _costs_in(self, unit: str) -> Costs:
        if unit not in self._costs:
            check_choice(unit, "unit", UNITS)
            self._costs[unit] = self._count(unit)
        return self._costs[unit]

    def _count(self, unit: str) -> Costs:
        if unit == "params":
            return Parameters(self.model)
        example, source = self._inputs.example, self._inputs.source
        if example is None:
            if source is None:
                raise no_size(unit)
            example = source.example if unit == "macs" else source.single
        if unit == "macs":
            example, _ = small_example(self.model, example, "example_input")
            return Macs(profile(self.model, example), len(example))
        target = target_named(unit)
        return Latency(self.model, self.selection, self.as_given, example, target, self.settings)

    def _choices(self, ranks: Ranks) -> dict[Dense, Choice]:
        choices = {}
        for name, rank in ranks.items():
            layer = self.layers[name]
            choice = choice_of(name, rank, self.form)
            if choice is not None:
                choices[layer] = choice
        return choices

    def _blocks(self, ranks: Ranks) -> dict[Dense, CPBlock]:
        """A plan is fitted once, however often it is asked for."""
        choices = self._choices(ranks)
        key = frozenset(choices.items())
        if key not in self._fitted:
            if not choices:
                return {}
            if self._hedge is not None:
                self._fitted[key] = self._hedge.fit(choices)
            else:
                self._fitted[key] = fit(self.model, choices, self.measured, self.settings)
        return self._fitted[key]


def no_size(unit: str) -> ValueError:
    return ValueError(f"a cost in {unit} needs the input size: pass calibration= or example_input=")


def choice_of(name: str, rank: Rank, form: str) -> Choice | None:
    """A rule's answer for one layer as a checked rank and form, or None to leave it dense."""
    if rank is None:
        return None
    number, form = rank if isinstance(rank, tuple) else (rank, form)
    check_choice(form, f"the form of {name!r}", FORMS)
    return check_rank(number, f"the rank of {name!r}"), form
