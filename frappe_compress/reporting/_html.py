"""One self-contained page."""

from __future__ import annotations

import base64
import io
from html import escape
from typing import TYPE_CHECKING

from frappe_compress._files import PathLike, write_text
from frappe_compress._table import as_html
from frappe_compress.pipeline import Result
from frappe_compress.rank import RankEstimate
from frappe_compress.reporting._plots import plot_candidates, plot_importances, plot_sweep
from frappe_compress.reporting._summary import Summary
from frappe_compress.sweeps import Curve

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BARS = 12
_UNTIMED = "Time was not measured. For that, pass batch_size= to summary, or --latency."
_CANDIDATES = "Each point is a real file, timed in its runtime and judged on the search's inputs."
_CHANGES = ["", "before", "after", "change"]
_PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Compression report</title>
<style>
body {{ font: 15px/1.5 system-ui, sans-serif; color: #1b1b1b; background: white;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem }}
h1 {{ font-size: 1rem; color: #555; margin: 0 }}
h2 {{ font-size: 1.1rem; margin: 2rem 0 .5rem }}
.verdict {{ font-size: 1.3rem; line-height: 1.35; font-weight: 600; margin: .5rem 0 }}
.poor {{ color: #a33b00 }}
section {{ overflow-x: auto }}
table {{ border-collapse: collapse; font-variant-numeric: tabular-nums }}
th, td {{ padding: .25rem .7rem; border-bottom: 1px solid #ddd; white-space: nowrap }}
th {{ border-bottom-color: #1b1b1b }}
.layers td:last-child {{ white-space: normal; min-width: 12rem }}
img {{ max-width: 100% }}
.bars {{ display: grid; grid-template-columns: fit-content(45%) 1fr auto; gap: .3rem .7rem;
        align-items: center; font-size: .9rem; overflow-wrap: anywhere }}
.bars div {{ height: 1rem; background: #c9d3da }}
.bars div div {{ background: #0072b2 }}
@media (max-width: 40rem) {{ th, td {{ padding: .25rem .35rem; font-size: .8rem }} }}
</style></head><body>
<h1>Compression report</h1>
{sections}
</body></html>
"""


def report(
    summary: Summary | Result,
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
    summary
        The result of ``summary`` or of ``fastest``.
    accuracy
        The score before and after compression.
    metric
        The name of that score: by default the curve's, or else accuracy, in percent.
    curve, estimate
        Each adds its figure. With both, FRAPPE's pick is marked on the curve.
    """
    name = metric or (curve.metric if curve else "accuracy")
    if isinstance(summary, Result):
        lead = _file_lead(summary)
        notes = "".join(f"<p>{escape(note)}</p>" for note in summary.notes)
        sections = {
            "Time against loss": _image(plot_candidates(summary), _CANDIDATES),
            "Candidates": as_html(*summary.table()) + notes,
        }
        if accuracy is not None:
            sections["On the test set"] = as_html([_CHANGES, _score_row(accuracy, name)])
    else:
        lead = _lead(summary)
        sections = {
            "Where the MACs were, and where they are now": _bars(summary),
            "Before and after": _overview(summary, accuracy, name),
            "Layers": f'<div class="layers">{as_html(*summary._table())}</div>',
        }
    if curve is not None:
        picks = {} if estimate is None else {"FRAPPE": estimate.rank}
        text = (
            "Measured on the sweep's own data. The knee is the smallest rank that loses at most "
            f"{curve.drop:g} of the dense model's {curve.metric} without fine-tuning."
        )
        title = f"{curve.metric[:1].upper()}{curve.metric[1:]} by rank"
        sections[title] = _image(plot_sweep(curve, picks=picks), text)
    if estimate is not None and estimate.importances:
        low, high = estimate.interval
        text = f"FRAPPE estimates rank {estimate.rank}, with a 90% interval of {low} to {high}."
        sections["Feature importances"] = _image(plot_importances(estimate), text)
    body = (
        f"<section><h2>{escape(title)}</h2>\n{content}</section>"
        for title, content in sections.items()
    )
    write_text(path, _PAGE.format(sections="\n".join([lead, *body])))


def _file_lead(result: Result) -> str:
    poor = " poor" if result.fidelity.doubts else ""
    details = escape(result.fidelity.details())
    return f'<p class="verdict{poor}">{escape(result.sentence())}</p><p>{details}</p>'


def _lead(summary: Summary) -> str:
    first, *rest = map(escape, summary._verdict())
    fidelity = summary.fidelity
    poor = " poor" if fidelity and (fidelity.poor or fidelity.doubts) else ""
    speed = f'<p class="verdict">{rest.pop(0)}</p>' if rest and summary._gain() else ""
    return f'<p class="verdict{poor}">{first}</p>{speed}<p>{" ".join(rest)}</p>'


def _bars(summary: Summary) -> str:
    """A bar for each of the blocks that save most, one for the others, and one for all else."""
    blocks = [row for row in summary.layers if row.rank]
    most = sorted(blocks, key=lambda row: row.macs - row.dense_macs)[:_BARS]
    bars = [(row.name, row.dense_macs, row.macs) for row in blocks if row in most]
    rest = [row for row in blocks if row not in most]
    if rest:
        sums = sum(row.dense_macs for row in rest), sum(row.macs for row in rest)
        bars.append((f"{len(rest)} more compressed", *sums))
    same = summary.total.macs - sum(row.macs for row in blocks)
    bars.append(("left dense", same, same))
    whole = summary.total.dense_macs or 1
    longest = max(max(old, new) for _, old, new in bars) or 1
    cells = []
    for name, old, new in bars:
        shares = f"{old / whole:.1%}"
        if new != old:
            shares += f" → {new / whole:.1%}"
        cells.append(
            f'<span>{escape(name)}</span><div style="width:{old / longest:.1%}">'
            f'<div style="width:{new / (old or 1):.1%}"></div></div><span>{shares}</span>'
        )
    legend = "Shares of the dense model's MACs. Blue is what remains, and grey what was saved."
    return f'<p>{legend}</p><div class="bars">{"".join(cells)}</div>'


def _score_row(accuracy: tuple[float, float], metric: str) -> list[str]:
    before, after = accuracy
    unit, points = ("%", " points") if metric == "accuracy" else ("", "")
    style = ".2f" if unit or abs(before) >= 10 else ".4f"
    scores = (f"{value:{style}}{unit}" for value in accuracy)
    return [metric, *scores, f"{after - before:+{style}}{points}"]


def _overview(summary: Summary, accuracy: tuple[float, float] | None, metric: str) -> str:
    total = summary.total
    rows = [_CHANGES]
    if accuracy is not None:
        rows.append(_score_row(accuracy, metric))
    for label, old, new, style in (
        ("parameters", total.dense_params, total.params, ","),
        ("MACs", total.dense_macs, total.macs, ","),
        ("bytes", summary.dense_bytes, summary.bytes, ","),
        (f"ms in {summary.runtime}", total.dense_ms, total.ms, ".2f"),
    ):
        if old and new:
            rows.append([label, f"{old:{style}}", f"{new:{style}}", f"{new / old - 1:+.1%}"])
    return as_html(rows) + ("" if total.ms else f"<p>{_UNTIMED}</p>")


def _image(figure: Figure, text: str) -> str:
    data = io.BytesIO()
    figure.savefig(data, format="png")
    source = f"data:image/png;base64,{base64.b64encode(data.getvalue()).decode()}"
    return f'<p>{escape(text)}</p><img src="{source}" alt="{escape(text)}">'
