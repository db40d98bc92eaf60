"""The fastest file within a loss. A plan is fitted only if it would win with made-up weights."""

from __future__ import annotations

import itertools
import math
import statistics
from collections.abc import Collection, Iterator
from functools import cached_property, partial
from typing import Any

from torch import nn

from frappe_compress._memory import release_memory
from frappe_compress.backends import HARMLESS_OPS, INT8, Coverage, File, Runtime, compare
from frappe_compress.blocks import CPBlock, has_blocks
from frappe_compress.evaluation import Evaluator, Loss
from frappe_compress.model import named_layers, profile, swapped
from frappe_compress.sampling import small_example
from frappe_compress.search import (
    Goal,
    Job,
    Menus,
    Plan,
    Point,
    Ranks,
    Trial,
    estimated_loss,
    next_bound,
)

_FITS = 4  # in each precision
_MIXES = 3  # of int8 and float, where int8 alone loses too much
_ROUNDS = 3  # of proposals; after the first, a winner has failed, and one more plan is fitted
_NEAR = 0.8  # a plan that uses this share of the allowed loss ends the search
_MOST_LUCK = 2.0
_CLEAR = 0.97  # of the best time; a smaller gain may be an error of measurement
_CLOSE = 1.25  # times the best time, within which files are timed again before one is chosen
# A file this quick runs up to a sixth faster or slower each time that it is loaded.
_BRIEF_MS, _LOADINGS = 1.0, 7
_WORTH_A_FIT = 0.9  # of the best time, which the first plan in a precision must promise
_TOO_LOSSY = 3.0  # a plan that is expected to lose this many times too much is not tried
_LOSSY = "those that would win lose too much"


class Fastest(Goal):
    """A trial's cost is its milliseconds, at the speed that the machine had at first.

    The first trial is the ``dense`` float file, which always passes. It is that of the
    ``reference``, if there is one, and otherwise that of the job's model.
    """

    def __init__(
        self,
        job: Job,
        dense: File,
        evaluator: Evaluator,
        drop: float,
        targets: Collection[Runtime],
        reference: nn.Module | None = None,
    ) -> None:
        super().__init__(job, drop + 1e-9)
        self.notes: list[str] = []
        self._dense, self.evaluator, self._drop, self._targets = dense, evaluator, drop, targets
        self._reference = reference
        self._example = job.exporter.example.to(job.model)
        self._progress = job.settings.progress
        self._timed_again: set[Trial] = set()
        self._refuted: set[Trial] = set()
        self._luck = 1.0  # how many times more the last failed winner lost on unseen inputs
        self._rounds = 0
        self._stopped = False
        (ms,) = compare([dense.timer(self._example)])
        plan = Plan({}, dense.target, of_reference=reference is not None)
        self.trials.append(Trial(plan, dense, 0.0, ms, Loss(0.0, 0.0)))
        self._show(self.trials[0])

    def note(self, text: str) -> None:
        if text and text not in self.notes:
            self.notes.append(text)
            self._progress.say(text)

    def stop(self) -> None:
        """Propose no more, so that a search only confirms the best file so far."""
        self._stopped = True

    def model_of(self, plan: Plan) -> nn.Module | None:
        """The model behind a plan's file, unless that is the job's with the plan's blocks."""
        return self._reference if plan.of_reference else None

    def build(self, plan: Plan) -> Any:
        model = self.model_of(plan)
        assert isinstance(plan.target, Runtime)
        if model is None:
            file: Any = super().build(plan)
        else:
            file = self.job.exporter.build(model, plan.target, plan.coverage)
        file.is_trained = plan.trained or (self._reference is not None and not plan.of_reference)
        return file

    def propose(self) -> Iterator[Plan]:
        if self._stopped:
            return
        if self.evaluator.floor.bound > self.limit:
            self.note(f"No loss that small can be shown, as {self.evaluator.why_no_room()}.")
            return
        self._rounds += 1
        yield from self._dense_plans()
        if self._rounds <= _ROUNDS:
            yield from self._searches()

    def _searches(self) -> Iterator[Plan]:
        # The faster precision goes first, since its result may spare the other its fits.
        for start in self._starts():
            if start.measured <= self.limit:
                yield from self._block_plans(start)

    def _starts(self) -> list[Trial]:
        """The files of the job's model as it is, from the fastest to the slowest."""
        own = [t for t in self.trials if not (t.plan.trained or t.plan.of_reference)]
        own = [t for t in own if not self._is_blocks(t) and t.plan.target in self._targets]
        own = [t for t in own if t.plan.coverage in (1, HARMLESS_OPS)]  # a mix leaves no room
        return sorted(own, key=lambda trial: trial.cost)

    def confirm(self, trial: Trial) -> float:
        if trial is self.trials[0] or trial.runnable is None:
            return 0.0
        loss = self.evaluator.confirm(trial.runnable)
        if not loss.bound <= self.limit:
            trial.loss = loss
            self._refuted.add(trial)
            if trial.measured > 0 and math.isfinite(loss.bound):
                self._luck = min(loss.bound / trial.measured, _MOST_LUCK)
            self._progress.say(f"On unseen inputs it may lose {loss.bound:.3g}, which is too much")
        return loss.bound

    def _expected(self, trial: Trial) -> float:
        """Its bound on the unseen inputs. If the search's flattered one plan, they flatter all."""
        return trial.measured * (1 if trial in self._refuted else self._luck)

    def _is_blocks(self, trial: Trial) -> bool:
        """Whether it has blocks that the search has fitted, and has not trained."""
        return any(trial.plan.ranks.values()) and not trial.plan.trained

    def _leader(self) -> Trial:
        """A file must be clearly faster than a simpler one before it."""
        leader, *others = self.passed()
        for trial in others:
            leader = trial if trial.cost < _CLEAR * leader.cost else leader
        return leader

    def best(self) -> Trial:
        """The best of several times owes something to luck, so the close files race again."""
        while True:
            close = _CLOSE * self._leader().cost
            int8_alone = [trial for trial in self.trials[1:2] if not any(trial.plan.ranks.values())]
            finalists = list({*int8_alone, *(t for t in self.passed()[1:] if t.cost <= close)})
            if self._timed_again.issuperset(finalists):
                return self._leader()
            self._timed_again.update(finalists)
            files = [trial.runnable for trial in finalists]
            loadings = _LOADINGS if self._leader().cost < _BRIEF_MS else 3
            rounds = [self._times(files) for _ in range(loadings)]
            for trial, *times in zip(finalists, *rounds, strict=True):
                trial.cost = statistics.median(times)

    def evaluate(self, plan: Plan, runnable: File) -> Trial:
        loss = self.evaluator.loss(runnable)
        trial = Trial(plan, runnable, loss.bound, self._times([runnable])[0], loss)
        runnable.unload()
        self._dense.unload()
        self._show(trial)
        return trial

    def _times(self, files: list[Any]) -> list[float]:
        release_memory()
        dense, *times = compare([file.timer(self._example) for file in (self._dense, *files)])
        return [self.trials[0].cost * time / dense for time in times]

    def describe(self, trial: Trial) -> tuple[str, float]:
        """Its name, and its share of the dense model's MACs."""
        plan = trial.plan
        assert plan.target is not None
        if plan.of_reference:
            assert self._reference is not None
            name = "reference" if has_blocks(self._reference) else "dense"
        elif any(plan.ranks.values()):
            name = "trained blocks" if plan.trained else "blocks"
        elif plan.trained:
            name = "trained further"
        else:
            name = (
                "as given" if self._reference is not None or has_blocks(self.job.model) else "dense"
            )
        mixed = plan.coverage != 1 and not any(plan.ranks.values())
        name += f", {plan.target.precision}{' with some float' if mixed else ''}"
        given, dense = self._macs
        return name, (given if plan.of_reference else self.job.total(plan.ranks)) / (dense or 1)

    @cached_property
    def _macs(self) -> tuple[float, float]:
        """Of the model that speed counts against, for one sample: as it is, and without blocks."""
        model = self.job.model if self._reference is None else self._reference
        example, _ = small_example(model, self._example, "example_input")
        blocks = [layer for layer in named_layers(model).values() if isinstance(layer, CPBlock)]
        with swapped(model, {block: block._original() for block in blocks}):
            dense = profile(model, example).macs
        return profile(model, example).macs / len(example), dense / len(example)

    def _show(self, trial: Trial) -> None:
        name, macs = self.describe(trial)
        text = f"{name}, {macs:.0%} of the MACs: {trial.cost:.2f} ms"
        if trial is not self.trials[0]:
            text += f", loses at most {trial.measured:.3g} ({self.evaluator.unit})"
        self._progress.say(text if trial.measured <= self.limit else f"{text}, which is too much")

    def _dense_plans(self) -> Iterator[Plan]:
        origins = [False] if self._reference is None else [True, False]
        for of_reference, target in itertools.product(origins, self._targets):
            plain = Plan({}, target, of_reference=of_reference)
            if all(trial.plan != plain for trial in self.trials):
                yield plain
        for of_reference, target in itertools.product(origins, self._targets):
            if target.precision == INT8:
                yield from self._mixes(Plan({}, target, of_reference=of_reference))

    def _mixes(self, plain: Plan) -> Iterator[Plan]:
        """While int8 loses too much and could win, more of the file stays in float."""
        assert isinstance(plain.target, Runtime)
        model = self.model_of(plain)
        model = self.job.model if model is None else model
        for _ in range(_MIXES + 1):
            tried = [t for t in self.trials if t.plan._replace(coverage=1.0) == plain]
            failed = [t for t in tried if not t.measured <= self.limit]
            if not failed or failed[-1].cost >= _CLEAR * self._leader().cost:
                return
            if any(_NEAR * self._drop <= t.measured <= self.limit for t in tried):
                return
            with self.job.as_given():
                floats = partial(self.job.exporter.floats, model, plain.target)
                untried = (c for c in self._coverages(tried) if self._is_open(floats(c), tried))
                coverage = next(untried, None)
            if coverage is None:
                return
            yield plain._replace(coverage=coverage)

    def _coverages(self, tried: list[Trial]) -> Iterator[Coverage]:
        yield HARMLESS_OPS
        points = [(t.plan.coverage, t.measured) for t in tried]
        if not any(lost <= self.limit for share, lost in points if share == HARMLESS_OPS):
            shares = [(share, lost) for share, lost in points if not isinstance(share, str)]
            share = next_bound(shares, self._drop, _NEAR)
            # One node may cause most of the loss, and then many shares give the same file.
            yield from (share / 2**halvings for halvings in range(_MIXES + 1))

    def _is_open(self, floats: Collection[str], tried: list[Trial]) -> bool:
        """A file needs some float that each failed one lacks, and less than any that passed."""
        files = [(t, set(t.runnable.floats)) for t in tried if isinstance(t.runnable, File)]
        return not any(
            theirs.issubset(floats) if trial.measured <= self.limit else theirs.issuperset(floats)
            for trial, theirs in files
        )

    def _points(self) -> list[Point]:
        """The estimated loss of each plan with blocks, and what its blocks added to the bound."""
        starts = sorted(self._starts(), key=self.trials.index)
        floors = {start.plan.target: self._floor(start) for start in starts}
        return [
            (self._estimate(trial.plan), self._expected(trial) - floors[trial.plan.target])
            for trial in filter(self._is_blocks, self.trials)
        ]

    def _estimate(self, plan: Plan) -> float:
        """As the menus of its target count it, which in int8 is with the rounding."""
        assert plan.target is not None
        return estimated_loss(self.job, plan.ranks, plan.target.name)

    def _floor(self, dense: Trial) -> float:
        return max(dense.measured, self.evaluator.floor.bound)

    def _block_plans(self, dense: Trial) -> Iterator[Plan]:
        """In the precision of a ``dense`` file that passed."""
        room = self._drop - self._floor(dense)
        if self._is_hopeless(dense, room):
            self._not_fitted(dense, _LOSSY)
            return
        for _ in range(_FITS if self._rounds == 1 else 1):
            tried = [t for t in self.trials[1:] if t.plan.target == dense.plan.target]
            tried = list(filter(self._is_blocks, tried))
            if any(_NEAR * self._drop <= trial.measured <= self.limit for trial in tried):
                return
            ranks = self._next_ranks(dense, room) if tried else self._first_ranks(dense, room)
            if ranks is None or any(trial.plan.ranks == ranks for trial in tried):
                return
            yield dense.plan._replace(ranks=ranks)

    def _is_hopeless(self, dense: Trial, room: float) -> bool:
        """Whether the blocks in other precisions show that this one's need not even be timed.

        They are credited with the best saving of any known measure, at far too much loss.
        """
        timed = {t.plan.target for t in filter(self._is_blocks, self.trials)}
        if not timed or dense.plan.target in timed:
            return False
        loss = _TOO_LOSSY * next_bound(self._points(), room, _NEAR)
        units = "macs", *(target.name for target in self._targets if target in timed)
        share = min(Menus(self.job, unit).share_within_loss(loss) for unit in units)
        return dense.cost * share > self._leader().cost

    def _not_fitted(self, dense: Trial, cause: str) -> None:
        assert dense.plan.target is not None
        self.note(f"Blocks in {dense.plan.target.precision} were not fitted: {cause}.")

    def _menus(self, dense: Trial) -> Menus:
        assert dense.plan.target is not None
        return Menus(self.job, dense.plan.target.name)

    def _first_ranks(self, dense: Trial, room: float) -> Ranks | None:
        """The plan that is expected to use up the ``room``, or else the mildest that would win."""
        menus, leading = self._menus(dense), self._leader().cost
        winning = _WORTH_A_FIT * leading
        thinnest = self._ms(dense, menus.cheapest())
        bound, points = self.evaluator.first_guess, self._points()
        if points:
            bound = next_bound(points, room, _NEAR)
        elif bound is not None:
            bound *= room / (self._drop or 1)
        cause = "even the thinnest would gain too little"
        if thinnest <= winning:
            if bound is None:  # the best plan may have any time between these two
                halfway = min(math.sqrt(thinnest * leading), winning)
                return menus.within_cost(menus.dense * halfway / dense.cost)
            ranks = menus.within_loss(bound)
            if self._ms(dense, ranks) <= winning:
                return ranks
            ranks = menus.within_cost(menus.dense * winning / dense.cost)
            cause = _LOSSY
            if self._estimate(dense.plan._replace(ranks=ranks)) <= _TOO_LOSSY * bound:
                if self._ms(dense, ranks) <= _CLEAR * leading:
                    return ranks
                cause = "those likely to pass gain too little"
        self._not_fitted(dense, cause)
        return None

    def _next_ranks(self, dense: Trial, room: float) -> Ranks | None:
        ranks = self._menus(dense).within_loss(next_bound(self._points(), room, _NEAR))
        return ranks if self._ms(dense, ranks) <= _CLEAR * self._leader().cost else None

    def _ms(self, dense: Trial, ranks: Ranks) -> float:
        """The time that a plan's file should take."""
        if not any(ranks.values()):
            return math.inf
        assert dense.plan.target is not None
        unit = dense.plan.target.name
        return dense.cost * self.job.total(ranks, unit) / self.job.total({}, unit)
