"""Make a trained CNN small and fast in one call: ``compress(model)``.

Names load on first use, so that importing the package, or asking the command line for help, waits
for nothing.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from frappe_compress.blocks._block import CPConv as CPConv
    from frappe_compress.blocks._block import CPLinear as CPLinear
    from frappe_compress.cp._decompose import decompose as decompose
    from frappe_compress.objective._fidelity import Fidelity as Fidelity
    from frappe_compress.pipeline._compress import compress as compress
    from frappe_compress.pipeline._job import Job as Job
    from frappe_compress.pipeline._job import RankRule as RankRule
    from frappe_compress.pipeline.rules._budget import Budget as Budget
    from frappe_compress.pipeline.rules._frappe import Baseline as Baseline
    from frappe_compress.pipeline.rules._frappe import Frappe as Frappe
    from frappe_compress.pipeline.rules._tolerance import Tolerance as Tolerance
    from frappe_compress.rank._estimate import RankEstimate as RankEstimate
    from frappe_compress.rank._estimate import RankWarning as RankWarning
    from frappe_compress.rank._estimate import estimate_rank as estimate_rank
    from frappe_compress.reporting._html import report as report
    from frappe_compress.reporting._plots import plot_importances as plot_importances
    from frappe_compress.reporting._plots import plot_sweep as plot_sweep
    from frappe_compress.reporting._summary import Summary as Summary
    from frappe_compress.reporting._summary import summary as summary
    from frappe_compress.search._fastest import fastest as fastest
    from frappe_compress.storage._export import export_onnx as export_onnx
    from frappe_compress.storage._load import load as load
    from frappe_compress.storage._save import save as save
    from frappe_compress.training._curve import Curve as Curve
    from frappe_compress.training._evaluate import evaluate as evaluate
    from frappe_compress.training._finetune import finetune as finetune
    from frappe_compress.training._sweep import sweep as sweep

__version__ = "0.1.0"

_HOMES = {
    "Baseline": "pipeline.rules._frappe",
    "Budget": "pipeline.rules._budget",
    "CPConv": "blocks._block",
    "CPLinear": "blocks._block",
    "Curve": "training._curve",
    "Fidelity": "objective._fidelity",
    "Frappe": "pipeline.rules._frappe",
    "Job": "pipeline._job",
    "RankEstimate": "rank._estimate",
    "RankRule": "pipeline._job",
    "RankWarning": "rank._estimate",
    "Summary": "reporting._summary",
    "Tolerance": "pipeline.rules._tolerance",
    "compress": "pipeline._compress",
    "decompose": "cp._decompose",
    "estimate_rank": "rank._estimate",
    "evaluate": "training._evaluate",
    "export_onnx": "storage._export",
    "fastest": "search._fastest",
    "finetune": "training._finetune",
    "load": "storage._load",
    "plot_importances": "reporting._plots",
    "plot_sweep": "reporting._plots",
    "report": "reporting._html",
    "save": "storage._save",
    "summary": "reporting._summary",
    "sweep": "training._sweep",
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
