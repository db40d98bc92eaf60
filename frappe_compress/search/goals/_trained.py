"""The fastest file within a loss, where a plan is trained before it is judged.

Training is dear. So the first plan is chosen by what it loses untrained, and each later one by
what the trained ones lost.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator
from typing import Any

from torch import nn

from frappe_compress.search import Distiller, Plan, Point, Ranks, Trial, next_bound
from frappe_compress.search.goals._fastest import Fastest

_TRAININGS = 2  # and one more after a winner has failed its confirmation
_LOOKS = 3  # untrained plans, to find the first one to train
_NEAR = 0.55  # a trained plan that uses this share of the allowed loss ends the search
_CLOSE_ENOUGH = 0.75, 1.1  # times the loss that training should recover from
_WORTH_A_TRAINING = 0.94  # of the best time
# A plan's bound should be this many times lower after a long run; a short one recovers less.
_RECOVERY, _LONG_RUN = 1.5, 300


class FastestTrained(Fastest):
    """If no trained plan wins, the search goes on as it does without training.

    Attributes
    ----------
    students
        The model of each trained plan, in the order of their training.
    """

    def __init__(self, distiller: Distiller, *args: Any) -> None:
        super().__init__(*args)
        self._distiller = distiller
        self.students: list[tuple[Plan, nn.Module]] = []
        self._diverged = False

    def model_of(self, plan: Plan) -> nn.Module | None:
        return next((model for own, model in self.students if own == plan), super().model_of(plan))

    def _searches(self) -> Iterator[Plan]:
        dense = self._start()
        if dense is not None and not self._diverged:
            yield from self._trained_plans(dense)
        if not self._leader().plan.trained:
            yield from super()._searches()

    def _start(self) -> Trial | None:
        """The fastest file without new blocks that passed, or that training may yet mend."""
        mendable = self._reference is not None
        return next((t for t in self._starts() if mendable or t.measured <= self.limit), None)

    def _trained_plans(self, dense: Trial) -> Iterator[Plan]:
        ranks: Ranks | None = {}
        if self.students:
            ranks = self._later_ranks(dense)
        elif dense.measured <= self.limit:
            ranks = yield from self._first_to_train(dense)
        while ranks is not None and len(self.students) < _TRAININGS + (self._rounds > 1):
            plan = dense.plan._replace(ranks=ranks, trained=True)
            if not self._train(plan):
                return
            yield plan
            ranks = self._later_ranks(dense)

    def _first_to_train(self, dense: Trial) -> Generator[Plan, None, Ranks | None]:
        """Judge untrained plans until one loses about as much as training should make good."""
        recovery = 1 + (_RECOVERY - 1) * min(math.sqrt(self._distiller.steps / _LONG_RUN), 1)
        room = recovery * (self._drop - self._floor(dense))
        ranks = self._first_ranks(dense, room)
        for look in range(_LOOKS):
            if ranks is None:
                return None
            if all(trial.plan != dense.plan._replace(ranks=ranks) for trial in self.trials):
                yield dense.plan._replace(ranks=ranks)
            added = self._points()[-1][1]
            if _CLOSE_ENOUGH[0] * room <= added <= _CLOSE_ENOUGH[1] * room or look == _LOOKS - 1:
                break
            ranks = self._next_ranks(dense, room) or ranks
        return ranks

    def _later_ranks(self, dense: Trial) -> Ranks | None:
        trained = [trial for trial in self.trials if trial.plan.trained]
        if any(_NEAR * self._drop <= trial.measured <= self.limit for trial in trained):
            return None
        points = [(self._estimate(t.plan), self._expected(t)) for t in trained]
        points = _rising([point for point in points if point[0]])
        ranks: Ranks
        if points:
            bound, untrained = next_bound(points, self._drop, _NEAR), self._points()
            if untrained and bound <= next_bound(untrained, self._drop - self._floor(dense), _NEAR):
                return None  # such a plan should pass as it is
            ranks = self._menus(dense).within_loss(bound)
        elif trained[-1].measured <= self.limit:  # so far, it was the model as given
            ranks = self._first_ranks(dense, self._drop - trained[-1].measured) or {}
        else:
            return None
        is_new = all(trial.plan.ranks != ranks for trial in trained)
        wins = self._ms(dense, ranks) <= _WORTH_A_TRAINING * self._leader().cost
        return ranks if is_new and wins else None

    def _train(self, plan: Plan) -> bool:
        distiller = self._distiller
        if self.students:
            student = distiller.resized(self.students[-1][1], plan.ranks)
        else:
            student = distiller.fitted(plan.ranks)
        try:
            seconds = distiller.seconds(student)
            self.note(distiller.note)
            text = f"Training a plan for {distiller.epochs} epoch{'s' * (distiller.epochs > 1)}"
            text += f" takes about {_duration(seconds)}"
            if not self.students:
                most = _TRAININGS + 1
                text += f". Up to {most} may be trained, in {_duration(most * seconds)}"
            self._progress.say(f"{text}.")
            distiller.train(student)
        except FloatingPointError:
            self._diverged = True
            self.note("Training diverged, so the search went on without it.")
            return False
        self.students.append((plan, student))
        return True


def _rising(points: list[Point]) -> list[Point]:
    """Without plans that measured less than a milder one, such as one that failed on new inputs."""
    return [(x, y) for x, y in points if not any(x > other and y < lost for other, lost in points)]


def _duration(seconds: float) -> str:
    return f"{seconds / 60:.0f} minutes" if seconds > 90 else f"{math.ceil(seconds)} seconds"
