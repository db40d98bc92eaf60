"""One self-contained page."""

from __future__ import annotations

import base64
import io
from html import escape
from typing import TYPE_CHECKING

from frappe_compress._files import PathLike, write_text
from frappe_compress.rank._estimate import RankEstimate
from frappe_compress.reporting._plots import plot_importances, plot_sweep
from frappe_compress.reporting._summary import Summary
from frappe_compress.reporting._table import as_html
from frappe_compress.training._curve import Curve

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_UNTIMED = "Time was not measured. For that, pass batch_size= to summary, or --latency."
_PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Compression report</title>
<style>
body {{ font: 15px/1.5 system-ui, sans-serif; color: #1b1b1b; background: white;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem }}
section {{ overflow-x: auto }}
table {{ border-collapse: collapse; font-variant-numeric: tabular-nums }}
th, td {{ padding: .25rem .7rem; border-bottom: 1px solid #ddd; white-space: nowrap }}
td:last-child {{ white-space: normal }}
th {{ border-bottom-color: #1b1b1b }}
img {{ max-width: 100% }}
</style></head><body>
<h1>Compression report</h1>
{sections}
</body></html>
"""


def report(
    summary: Summary,
    path: PathLike,
    *,
    accuracy: tuple[float, float] | None = None,
    metric: str | None = None,
    curve: Curve | None = None,
    estimate: RankEstimate | None = None,
) -> None:
    """Write an HTML page that needs no other file and no network.

    Parameters
    ----------
    accuracy
        The score before and after compression.
    metric
        The name of that score: by default the curve's, or else accuracy, in percent.
    curve, estimate
        Each adds its figure. With both, FRAPPE's pick is marked on the curve.
    """
    name = metric or (curve.metric if curve else "accuracy")
    sections = {"Before and after": _overview(summary, accuracy, name), "Layers": summary.to_html()}
    if curve is not None:
        picks = {} if estimate is None else {"FRAPPE": estimate.rank}
        text = (
            "Measured on the sweep's own data. The knee is the smallest rank that loses at most "
            f"{curve.drop:g} of the dense model's {curve.metric} without fine-tuning."
        )
        sections[f"{curve.metric[:1].upper()}{curve.metric[1:]} by rank"] = _image(
            plot_sweep(curve, picks=picks), text
        )
    if estimate is not None and estimate.importances:
        low, high = estimate.interval
        text = f"FRAPPE estimates rank {estimate.rank}, with a 90% interval of {low} to {high}."
        sections["Feature importances"] = _image(plot_importances(estimate), text)
    body = (
        f"<section><h2>{escape(title)}</h2>\n{content}</section>"
        for title, content in sections.items()
    )
    write_text(path, _PAGE.format(sections="\n".join(body)))


def _overview(summary: Summary, accuracy: tuple[float, float] | None, metric: str) -> str:
    total = summary.total
    rows = [["", "before", "after", "change"]]
    if accuracy is not None:
        before, after = accuracy
        unit, points = ("%", " points") if metric == "accuracy" else ("", "")
        style = ".2f" if unit or abs(before) >= 10 else ".4f"
        scores = (f"{value:{style}}{unit}" for value in accuracy)
        rows.append([metric, *scores, f"{after - before:+{style}}{points}"])
    for label, old, new, style in (
        ("parameters", total.dense_params, total.params, ","),
        ("MACs", total.dense_macs, total.macs, ","),
        (f"ms in {summary.runtime} at batch {summary.batch_size}", total.dense_ms, total.ms, ".2f"),
    ):
        if old and new:
            rows.append([label, f"{old:{style}}", f"{new:{style}}", f"{new / old - 1:+.1%}"])
    lines = [str(summary.fidelity or ""), "" if total.ms else _UNTIMED]
    return as_html(rows) + "".join(f"<p>{escape(line)}</p>" for line in lines if line)


def _image(figure: Figure, text: str) -> str:
    data = io.BytesIO()
    figure.savefig(data, format="png")
    source = f"data:image/png;base64,{base64.b64encode(data.getvalue()).decode()}"
    return f'<p>{escape(text)}</p><img src="{source}" alt="{escape(text)}">'
