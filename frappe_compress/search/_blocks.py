"""Candidates with blocks. A plan is timed with made-up weights, and fitted only if it would win."""

from __future__ import annotations

import math
from functools import cached_property

from torch import nn

from frappe_compress._settings import Settings
from frappe_compress.measure._sensitivity import measure
from frappe_compress.model._intercept import swapped
from frappe_compress.model._select import Selection
from frappe_compress.pipeline._job import Job, Ranks, blocks_for
from frappe_compress.pipeline.rules._loop import Point, next_bound
from frappe_compress.pipeline.rules._menus import Menus, estimated_loss
from frappe_compress.runtime import _stopwatch
from frappe_compress.runtime._exporter import Exporter
from frappe_compress.runtime._file import FLOAT, INT8
from frappe_compress.sampling._samples import Samples
from frappe_compress.sampling._source import Inputs
from frappe_compress.search._race import CLEAR, Race
from frappe_compress.search._result import Candidate

_RUNTIMES = {FLOAT: _stopwatch.ONNX, INT8: _stopwatch.INT8}
_FITS = 4  # in each precision
_NEAR = 0.8  # a plan that uses this share of the allowed loss ends the search
_WORTH_A_FIT = 0.9  # of the best time, which the first plan in a precision must promise
_REACH = 3.0  # a plan that is expected to lose this many times too much is not tried


class BlockSearch:
    def __init__(
        self,
        model: nn.Module,
        selection: Selection,
        inputs: Inputs,
        samples: Samples,
        exporter: Exporter,
        settings: Settings,
        race: Race,
    ) -> None:
        self._model = model
        self._selection = selection
        self._inputs = inputs
        self._samples = samples
        self._exporter = exporter
        self._settings = settings
        self._race = race
        self._points: list[Point] = []  # the estimated loss of each plan, and what it really lost
        # Times need no look at the data, so they come from a job that has had none.
        self._timing = Job(model, selection, inputs, None, settings)

    @cached_property
    def _job(self) -> Job:
        layers = self._selection.layers.values()
        measured = measure(self._model, layers, self._samples, self._settings)
        return Job(self._model, self._selection, self._inputs, measured, self._settings)

    def run(self, dense: Candidate, careful: bool = False) -> None:
        """Try blocks in the precision of a ``dense`` candidate that passed.

        If it is ``careful``, nodes that rounding harms stay in float, as in that candidate.
        """
        floor = max(dense.loss, self._race.gauge.floor)
        room = self._race.drop - floor
        points = list(self._points)
        ranks = self._first_plan(dense, room)
        tried: list[Ranks] = []
        while ranks is not None:
            tried.append(ranks)
            candidate = self._enter(ranks, dense.precision, careful)
            with self._selection.plain(self._model):
                points.append((estimated_loss(self._job, ranks), candidate.loss - floor))
            if len(tried) == _FITS or _NEAR * self._race.drop <= candidate.loss <= self._race.drop:
                break
            ranks = self._next_plan(dense, next_bound(points, room, _NEAR), tried)
        self._points = points

    def _first_plan(self, dense: Candidate, room: float) -> Ranks | None:
        """The plan that is expected to use up the ``room``, or else the mildest that would win."""
        runtime = _RUNTIMES[dense.precision]
        kind = f"Blocks in {dense.precision}"
        leading = self._race.leader.ms
        winning = _WORTH_A_FIT * leading
        with self._selection.plain(self._model):
            menus = Menus(self._timing, runtime)
            thinnest = self._ms(dense, menus.cheapest())
            if thinnest > winning:
                self._race.note(f"{kind} were not fitted: even the thinnest would gain too little.")
                return None
            menus = Menus(self._job, runtime)
            bound = self._expected_bound(room)
            if bound is None:  # the best plan may have any time between these two
                halfway = min(math.sqrt(thinnest * leading), winning)
                return menus.within_cost(menus.dense * halfway / dense.ms)
            ranks = menus.within_loss(bound)
            if self._ms(dense, ranks) <= winning:
                return ranks
            ranks = menus.within_cost(menus.dense * winning / dense.ms)
            if estimated_loss(self._job, ranks) > _REACH * bound:
                self._race.note(f"{kind} were not fitted: those that would win lose too much.")
                return None
            if self._ms(dense, ranks) > CLEAR * leading:
                self._race.note(f"{kind} were not fitted: those likely to pass gain too little.")
                return None
            return ranks

    def _expected_bound(self, room: float) -> float | None:
        """The estimated loss of a plan that would use up the ``room``, if anything shows it."""
        if self._points:
            return next_bound(self._points, room, _NEAR)
        guess = self._race.gauge.first_guess
        return None if guess is None else guess * room / (self._race.drop or 1)

    def _next_plan(self, dense: Candidate, bound: float, tried: list[Ranks]) -> Ranks | None:
        with self._selection.plain(self._model):
            ranks = Menus(self._job, _RUNTIMES[dense.precision]).within_loss(bound)
            if ranks in tried or self._ms(dense, ranks) > CLEAR * self._race.leader.ms:
                return None
            return ranks

    def _ms(self, dense: Candidate, ranks: Ranks) -> float:
        """The time that a plan's file should take."""
        if not any(ranks.values()):
            return math.inf
        runtime = _RUNTIMES[dense.precision]
        return dense.ms * self._timing.total(ranks, runtime) / self._timing.total({}, runtime)

    def _enter(self, ranks: Ranks, precision: str, careful: bool) -> Candidate:
        model, exporter, job = self._model, self._exporter, self._job
        with self._selection.plain(model):
            blocks = blocks_for(job, ranks)
            macs = job.total(ranks) / job.total({})
        with swapped(model, blocks):
            graph = exporter.trace(model)
            if precision == FLOAT:
                file = exporter.float_file(graph)
            else:
                quantiser = exporter.quantiser(model, graph)
                floats = exporter.harmful_nodes(model, quantiser) if careful else []
                file = exporter.int8_file(quantiser, floats)
        return self._race.enter(f"blocks, {precision}", file, blocks, macs)
