"""One call of ``compress``, as a rank rule sees it."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

from torch import nn

from frappe_compress._checks import check_choice, check_rank
from frappe_compress._progress import Progress
from frappe_compress.blocks._block import CPBlock
from frappe_compress.blocks._cost import profile
from frappe_compress.blocks._layout import Dense
from frappe_compress.blocks._swap import swapped
from frappe_compress.cp._decompose import FORMS
from frappe_compress.data._draw import Pool
from frappe_compress.data._fidelity import HARMLESS, Fidelity, Reference
from frappe_compress.data._reader import Reader
from frappe_compress.pipeline._costs import Costs, Macs, Parameters
from frappe_compress.pipeline._fitter import Fitter
from frappe_compress.pipeline._latency import Latency
from frappe_compress.pipeline._losses import Losses
from frappe_compress.pipeline._select import Selection
from frappe_compress.pipeline.calibration._calibrator import Calibrator, Choice
from frappe_compress.pipeline.calibration._samples import small_example
from frappe_compress.runtime._stopwatch import INT8, RUNTIMES, check_runtime

Rank = int | tuple[int, str] | None
Ranks = Mapping[str, Rank]
UNITS = ("macs", "params", *RUNTIMES)

_log = logging.getLogger("frappe_compress")
_MOST_COMPARED = 2048  # samples of a rule's own data
_MOST_ELEMENTS = 2**27  # in those samples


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
    """

    def __init__(self, selection: Selection, fitter: Fitter, form: str, progress: Progress) -> None:
        inputs = fitter.inputs
        self.model, self.seed, self.forward = inputs.model, inputs.seed, inputs.forward
        self.layers: Mapping[str, Dense] = selection.layers
        self.named, self.skipped, self.form = selection.named, dict(selection.skipped), form
        self._fitter, self._progress = fitter, progress
        self._costs: dict[str, Costs] = {}
        self._measured: dict[frozenset[tuple[Dense, Choice]], Fidelity] = {}
        self._references: dict[int, tuple[Any, Reference]] = {}

    @property
    def inputs(self) -> str | None:
        """The kind of inputs in use: ``"real"``, ``"synthetic"``, ``"guessed"``, or None."""
        if (calibrator := self._fitter.calibrated()) is None:
            return None
        return "guessed" if self._fitter.inputs.doubt else calibrator.samples.kind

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

        Without inputs it is the relative squared error of the weight. With the unit
        ``"onnxruntime-int8"``, it includes the rounding between the block's layers.
        """
        choice = choice_of(name, rank, self.form)
        return 0.0 if choice is None else self._losses.at(name, *choice, unit == INT8)

    @contextmanager
    def trial(self, ranks: Ranks) -> Iterator[nn.Module]:
        """Hold the model compressed at ``ranks`` for the length of a ``with``.

        If the rule then returns the same ranks, the model gets these very blocks.
        """
        with swapped(self.model, self._blocks(ranks)):
            yield self.model

    def fidelity(self, ranks: Ranks, data: Any = None) -> Fidelity | None:
        """Fit the plan, and compare it with the dense model on inputs that the fit did not use.

        ``data`` may be inputs of your own, or ``"all"`` for every held-out input and not only the
        few of a quick check. It returns None if there are no such inputs.
        """
        calibrator = self._fitter.calibrated()
        if calibrator is None:
            return None
        if (data is None or isinstance(data, str)) and not calibrator.samples.held_out:
            return None
        if data is not None:
            return calibrator.compare(self._blocks(ranks), self._reference(calibrator, data))
        if (key := frozenset(self._choices(ranks).items())) not in self._measured:
            self._measured[key] = calibrator.compare(self._blocks(ranks))
        return self._measured[key]

    def correct(self, ranks: Ranks) -> list[str]:
        """Check a plan end to end, and raise ``loss`` for the layers where it was far too low.

        It returns their names. If there are any, plan again.
        """
        found, calibrator = self.fidelity(ranks), self._fitter.calibrator
        if found is None or calibrator is None:
            return []
        blocks, names = self._blocks(ranks), {layer: name for name, layer in self.layers.items()}
        order = [layer for layer in calibrator.samples.profile.calls if layer in blocks]

        def measure(count: int) -> float:
            if count == len(order):
                return found.loss
            return calibrator.compare({layer: blocks[layer] for layer in order[:count]}).loss

        estimates = {names[layer]: self.loss(names[layer], ranks[names[layer]]) for layer in order}
        _log.debug("loss: %.3g estimated, %.3g measured", sum(estimates.values()), found.loss)
        if found.loss < HARMLESS / 2:
            return []
        return self._losses.correct(estimates, measure)

    def _reference(self, calibrator: Calibrator, data: Any) -> Reference:
        if id(data) not in self._references:
            samples, kind = calibrator.samples.held_out, calibrator.samples.kind
            if isinstance(data, str):
                check_choice(data, "data", ("all",))
            else:
                pool = Pool(Reader(self.model, self.forward, "data"), data)
                room = _MOST_ELEMENTS * len(pool.first) // max(pool.first.elements(), 1)
                samples = pool.draw(
                    min(max(room, 8), _MOST_COMPARED), self.seed, calibrator.samples.joinable
                )
                samples = [replace(s, observe=calibrator.samples.example.observe) for s in samples]
                kind = "real"
            self._references[id(data)] = data, calibrator.reference_on(samples, kind)
        return self._references[id(data)][1]

    @cached_property
    def _losses(self) -> Losses:
        return Losses(self.layers, self._fitter.calibrated(), self.form, self.seed, self._progress)

    def _costs_in(self, unit: str) -> Costs:
        if unit not in self._costs:
            check_choice(unit, "unit", UNITS)
            self._costs[unit] = self._count(unit)
        return self._costs[unit]

    def _count(self, unit: str) -> Costs:
        if unit == "params":
            return Parameters(self.model, self._fitter.calibrated() is not None)
        if (example := self._fitter.inputs.example) is None:
            if (calibrator := self._fitter.calibrator) is None:
                raise ValueError(
                    f"a cost in {unit} needs the input size: pass calibration= or example_input="
                )
            example = calibrator.samples.example
            if unit != "macs" and calibrator.samples.joinable:
                example = example[:1]
        if unit == "macs":
            example = small_example(self.model, example, "example_input")[0]
            return Macs(profile(self.model, example), len(example))
        check_runtime(unit)
        return Latency(self.model, self.layers.values(), example, unit, self.form, self._progress)

    def _choices(self, ranks: Ranks) -> dict[Dense, Choice]:
        choices = {
            self.layers[name]: choice_of(name, rank, self.form) for name, rank in ranks.items()
        }
        return {layer: choice for layer, choice in choices.items() if choice is not None}

    def _blocks(self, ranks: Ranks) -> dict[Dense, CPBlock]:
        return self._fitter.blocks(self._choices(ranks))


def choice_of(name: str, rank: Rank, form: str) -> Choice | None:
    """A rule's answer for one layer as a checked rank and form, or None to leave it dense."""
    if rank is None:
        return None
    number, form = rank if isinstance(rank, tuple) else (rank, form)
    check_choice(form, f"the form of {name!r}", FORMS)
    return check_rank(number, f"the rank of {name!r}"), form
