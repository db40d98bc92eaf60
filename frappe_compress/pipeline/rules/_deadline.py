"""Plans that meet a budget in measured time."""

from __future__ import annotations

import logging
import math
import statistics
import warnings

from frappe_compress.pipeline._job import Job, Ranks
from frappe_compress.pipeline._select import listed
from frappe_compress.pipeline.rules._menus import Menus, estimated_loss
from frappe_compress.pipeline.rules._search import Menu, Plan, cheapest, least_loss, spent

_log = logging.getLogger("frappe_compress")
_PLANS = 8  # the most that are timed in one search
_WINDOW = (0.96, 1.02)  # a plan within these multiples of the budget ends the search
_AIM = 0.99
_NEAR = 0.08  # a plan this close to the budget is timed three times
_MISSED = 1.08  # times the budget; if the final plan stays slower than this, the user is warned


class Deadline:
    """Runtimes fuse layers and change layouts, so savings do not simply add up.

    Each plan is therefore timed as a whole, and the saving that is asked of the next one is read
    off the line through the two nearest plans so far.
    """

    def __init__(self, job: Job, runtime: str, share: float) -> None:
        self._job, self._runtime, self._share = job, runtime, share
        self._menus = Menus(job, runtime)
        self._seen = [(0.0, 0.0)]  # savings as shares: what the layers promised, and what came true

    def plan(self) -> Ranks:
        menus, share = self._menus, self._share
        if share == 1:
            return {}
        # Estimating losses is slow, so first refuse a budget that even the fastest ranks miss.
        fastest = menus.ranks(cheapest(menus.plain()))
        if menus.smallest > share and not self._meets(least := self._measure(fastest)):
            raise self._refusal(least)
        options = menus.with_losses()
        tried: list[tuple[float, Ranks]] = []
        for attempt in range(_PLANS):
            met = any(self._meets(measured) for measured, _ in tried)
            last_hope = attempt == _PLANS - 1 and not met
            plan = cheapest(options) if last_hope else self._next(options)
            promised = 1 - (menus.fixed + spent(plan)) / menus.dense
            tried.append((measured := self._measure(ranks := menus.ranks(plan)), ranks))
            self._seen.append((promised, 1 - measured))
            _log.info(
                "a plan promised %.0f%% of the time, and takes %.0f%%",
                100 - 100 * promised,
                100 * measured,
            )
            if self._meets(measured) and measured >= _WINDOW[0] * share:
                break
            if plan == cheapest(options) and measured > share:
                break
        if not (plans := [ranks for measured, ranks in tried if self._meets(measured)]):
            raise self._refusal(min(measured for measured, _ in tried))
        return min(plans, key=lambda ranks: estimated_loss(self._job, ranks))

    def draft(self) -> Ranks:
        """The plan that would be timed next."""
        return self._menus.ranks(self._next(self._menus.with_losses()))

    def confirm(self, ranks: Ranks) -> None:
        """Time the final plan again, now that fitting it has let some time pass.

        Taking turns cancels a slow spell only if it slows both models alike. On a shared machine,
        the cost of passing values between threads changes too, and blocks pass more of them.
        """
        for _ in range(2):
            if (later := self._measure_once(ranks)) <= min(_MISSED * self._share, 1):
                return
        warnings.warn(
            f"the plan met Budget(latency={self._share:.3g}) when it was chosen, but took "
            f"{later:.2f} of the dense model's time a little later, so times on this machine are "
            "unsteady. Leave a margin, or measure on an idle machine or on one thread; setting "
            "FRAPPE_CACHE_DIR to an empty folder discards the times measured so far",
            stacklevel=5,
        )

    def _next(self, options: list[Menu]) -> Plan:
        return least_loss(options, (1 - self._to_ask()) * self._menus.dense - self._menus.fixed)

    def _to_ask(self) -> float:
        wanted = 1 - _AIM * self._share
        low = max(point for point in self._seen if point[1] < wanted)
        if enough := [point for point in self._seen if point[1] >= wanted and point[0] > low[0]]:
            high = min(enough)
            return low[0] + (high[0] - low[0]) * (wanted - low[1]) / (high[1] - low[1])
        # Every plan was too slow. Extrapolate, assuming that promised savings go on coming true in
        # the same proportion as so far, and at least by half.
        return low[0] + (wanted - low[1]) / (max(low[1] / low[0], 0.5) if low[0] > 0 else 1.0)

    def _meets(self, measured: float) -> bool:
        return measured <= _WINDOW[1] * self._share and measured < 1

    def _measure(self, ranks: Ranks) -> float:
        """The plan's share of the time. It is measured with care only where that could matter."""
        first = self._measure_once(ranks)
        if abs(first / self._share - 1) > _NEAR:
            return first
        return statistics.median([first, self._measure_once(ranks), self._measure_once(ranks)])

    def _measure_once(self, ranks: Ranks) -> float:
        return self._job.total(ranks, self._runtime) / self._menus.dense

    def _refusal(self, least: float) -> ValueError:
        skipped = f" These stay dense: {listed(self._job.skipped)}" if self._job.skipped else ""
        return ValueError(
            f"Budget(latency={self._share:.3g}) cannot be met in {self._runtime} on this machine: "
            f"the best share reached is latency={min(math.ceil(100 * least) / 100, 1):.2f}, at the "
            f"fastest ranks.{skipped}"
        )
