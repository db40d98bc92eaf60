"""Make a trained CNN small and fast in one call: ``compress(model)``.

Names load on first use, so that importing the package, or asking the command line for help, waits
for nothing.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from frappe_compress.blocks import CPConv as CPConv
    from frappe_compress.blocks import CPLinear as CPLinear
    from frappe_compress.cp import decompose as decompose
    from frappe_compress.evaluation import evaluate as evaluate
    from frappe_compress.fidelity import Fidelity as Fidelity
    from frappe_compress.pipeline import compress as compress
    from frappe_compress.pipeline import export_onnx as export_onnx
    from frappe_compress.pipeline import fastest as fastest
    from frappe_compress.rank import RankEstimate as RankEstimate
    from frappe_compress.rank import RankWarning as RankWarning
    from frappe_compress.rank import estimate_rank as estimate_rank
    from frappe_compress.reporting import Summary as Summary
    from frappe_compress.reporting import plot_importances as plot_importances
    from frappe_compress.reporting import plot_sweep as plot_sweep
    from frappe_compress.reporting import report as report
    from frappe_compress.reporting import summary as summary
    from frappe_compress.search import Job as Job
    from frappe_compress.search import RankRule as RankRule
    from frappe_compress.search.goals import Baseline as Baseline
    from frappe_compress.search.goals import Budget as Budget
    from frappe_compress.search.goals import Frappe as Frappe
    from frappe_compress.search.goals import Tolerance as Tolerance
    from frappe_compress.storage import load as load
    from frappe_compress.storage import save as save
    from frappe_compress.sweeps import Curve as Curve
    from frappe_compress.sweeps import sweep as sweep
    from frappe_compress.training import finetune as finetune

__version__ = "0.1.0"

_HOMES = {
    "Baseline": "search.goals",
    "Budget": "search.goals",
    "CPConv": "blocks",
    "CPLinear": "blocks",
    "Curve": "sweeps",
    "Fidelity": "fidelity",
    "Frappe": "search.goals",
    "Job": "search",
    "RankEstimate": "rank",
    "RankRule": "search",
    "RankWarning": "rank",
    "Summary": "reporting",
    "Tolerance": "search.goals",
    "compress": "pipeline",
    "decompose": "cp",
    "estimate_rank": "rank",
    "evaluate": "evaluation",
    "export_onnx": "pipeline",
    "fastest": "pipeline",
    "finetune": "training",
    "load": "storage",
    "plot_importances": "reporting",
    "plot_sweep": "reporting",
    "report": "reporting",
    "save": "storage",
    "summary": "reporting",
    "sweep": "sweeps",
}
__all__ = list(_HOMES)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def _load(name: str) -> Any:
    if name in ("data", "lightning"):
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


if not TYPE_CHECKING:  # so that type checkers still catch a misspelt name
    __getattr__ = _load
