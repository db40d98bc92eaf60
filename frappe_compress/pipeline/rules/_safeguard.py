"""Checking ranks that were read from the weights, and raising those that do harm."""

from __future__ import annotations

import logging
from collections.abc import Mapping

from frappe_compress.data._fidelity import HARMLESS
from frappe_compress.pipeline._job import Job, Ranks
from frappe_compress.pipeline.rules._menus import Menus, estimated_loss, explain
from frappe_compress.pipeline.rules._search import least_cost

_log = logging.getLogger("frappe_compress")
_GUESSED = 0.5  # times the harmless loss is allowed, if the inputs are only a guess
_WEIGHT_LOSS = 0.02  # with no inputs: the layers' relative squared errors, added up
_TRIALS = 4
_CLOSE = 0.5  # a first plan that uses less than this share of the allowed loss is tried again


def safeguarded(job: Job, proposed: Mapping[str, int]) -> Ranks:
    """The cheapest plan, with no rank below its proposal, that stays close to the dense model."""
    menus = Menus(job, "params" if job.inputs is None else "macs", proposed)
    best: Ranks = {}
    if job.fidelity({}) is None:
        allowed = _WEIGHT_LOSS if job.inputs is None else HARMLESS
        best = menus.ranks(least_cost(menus.with_losses(), allowed))
    else:
        allowed = limit = HARMLESS * (_GUESSED if job.inputs == "guessed" else 1.0)
        for trial in range(_TRIALS):
            ranks = menus.ranks(least_cost(menus.with_losses(), allowed))
            found = job.fidelity(ranks)
            assert found is not None
            _log.debug("a plan loses %.3g of the %.3g allowed", found.loss, limit)
            if found.loss <= limit:
                best = ranks
                if trial or found.loss >= _CLOSE * limit:
                    break
            elif best:
                break
            elif job.correct(ranks):
                continue
            allowed = estimated_loss(job, ranks) * min(0.85 * limit / max(found.loss, 1e-30), 8.0)
    explain(job, best, "a block would change the model's outputs too much for what it saves")
    return best
