"""Figures. They never touch pyplot, so no window opens and no backend changes."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from frappe_compress._files import PathLike, replacing
from frappe_compress.pipeline import Result
from frappe_compress.rank import RankEstimate
from frappe_compress.sweeps import Curve

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BLUE, _ORANGE = "#0072b2", "#d55e00"
_MARKERS = {"dense": ("*", 13), "blocks": ("o", 6), "trained blocks": ("D", 7)}
_PICKS = ("#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#8c6d31", "#7f7f7f")


def _figure(width: float, height: float) -> Figure:
    from matplotlib.figure import Figure

    return Figure((width, height), dpi=120, layout="constrained")


def _finish(figure: Figure, path: PathLike | None) -> Figure:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    if path is not None:
        with replacing(path) as scratch:
            has_suffix = scratch.suffix != ".tmp"
            figure.savefig(scratch, format=scratch.suffix[1:] if has_suffix else "png")
    return figure


def _axis(metric: str) -> str:
    return "accuracy (%)" if metric == "accuracy" else metric.replace("$", r"\$")


def plot_tradeoff(
    points: Sequence[Mapping[str, Any]], metric: str, title: str, path: PathLike
) -> Figure:
    """Draw each ``budget``'s ``score`` against its ``ms``, in a line for each ``runtime``."""
    figure = _figure(8, 4.6)
    axes = figure.subplots()
    smaller = [point for point in points if point["budget"].startswith("smaller")]
    lines: dict[str, list[Any]] = defaultdict(list)
    for point in points:
        if point not in smaller:
            lines[point["runtime"]].append(point)
    # One line has its labels below and the other above, since the two often overlap.
    named = [*lines.items(), ("", [points[0], *smaller])]
    styles = (_BLUE, -17), (_ORANGE, 11), (_PICKS[0], -17)
    for (runtime, line), (colour, lift) in zip(named, styles, strict=False):
        times = [point["ms"] for point in line]
        scores = [point["score"] for point in line]
        if len(line) > 1:
            label = f"compressed, in {runtime}" if runtime else "dense, on a smaller input"
            axes.plot(times, scores, "o-" if runtime else "s--", color=colour, ms=5, label=label)
        if runtime:
            label = f"dense, in {runtime}"
            axes.plot(times[0], scores[0], "*", color=colour, ms=14, label=label, zorder=3)
        style: Any = {"textcoords": "offset points", "ha": "center", "color": colour, "fontsize": 9}
        for point in line[1:]:
            text = point["budget"].split()[-1]
            axes.annotate(text, (point["ms"], point["score"]), (0, lift), **style)
    axes.margins(0.12)
    axes.set(xlabel="measured time (ms)", ylabel=_axis(metric), xlim=0)
    axes.set_title(title, parse_math=False)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return _finish(figure, path)


def plot_candidates(result: Result) -> Figure:
    """Draw each candidate's loss against its time, with the limit and the choice."""
    figure = _figure(8, 4)
    axes = figure.subplots()
    kinds: dict[str, list[Any]] = defaultdict(list)
    for candidate in result.candidates:
        kinds[candidate.name].append(candidate)
    for name, group in kinds.items():
        colour = {"int8": _ORANGE, "bfloat16": _PICKS[0]}.get(group[0].precision, _BLUE)
        marker, size = _MARKERS.get(name.partition(",")[0], ("s", 6))
        times, losses = [each.ms for each in group], [each.loss for each in group]
        axes.plot(times, losses, marker, color=colour, ms=size, label=name)
    axes.plot(result.chosen.ms, result.chosen.loss, "ko", ms=17, mfc="none", label="chosen")
    axes.axhline(result.drop, color="black", linewidth=0.8, linestyle="--", label="allowed")
    axes.margins(0.1)
    axes.set(xlabel="measured time (ms)", ylabel=f"loss ({_axis(result.unit)})", xlim=0)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False, labelspacing=1)
    return _finish(figure, None)


def plot_sweep(
    curve: Curve, path: PathLike | None = None, *, picks: Mapping[str, int] | None = None
) -> Figure:
    """Draw the score against rank with the knee, and a labelled line at each of ``picks``."""
    from matplotlib.ticker import NullLocator

    figure = _figure(8, 4.2)
    axes = figure.subplots()
    ranks = [point.rank for point in curve.points]
    axes.axhline(curve.dense, color="black", linewidth=0.8, label=f"dense: {curve.dense:.4g}")
    scores = [point.before for point in curve.points]
    axes.plot(ranks, scores, "o-", color=_BLUE, ms=4, label="compressed")
    tuned = [(point.rank, point.after) for point in curve.points if point.after is not None]
    if tuned:
        axes.plot(*zip(*tuned, strict=True), "s-", color=_ORANGE, ms=4, label="fine-tuned")
    if curve.knee is not None:
        height = curve.points[ranks.index(curve.knee)].before
        axes.plot(curve.knee, height, "ko", ms=13, mfc="none", label=f"knee: {curve.knee}")
    styles = zip(itertools.cycle(_PICKS), itertools.cycle(("--", ":", "-.")))
    for (label, rank), (colour, dashes) in zip((picks or {}).items(), styles, strict=False):
        axes.axvline(rank, color=colour, linestyle=dashes, label=f"{label}: {rank}", zorder=1)
    axes.set(xscale="log", xlabel="CP rank", ylabel=_axis(curve.metric))
    ticks = _rank_ticks([*ranks, *(picks or {}).values()])
    axes.set_xticks(ticks, list(map(str, ticks)))
    axes.xaxis.set_minor_locator(NullLocator())
    title = ", ".join(curve.layers) if len(curve.layers) <= 3 else f"{len(curve.layers)} layers"
    axes.set_title(title, parse_math=False)
    figure.legend(loc="outside right center", frameon=False)
    return _finish(figure, path)


def _rank_ticks(ranks: list[int]) -> list[int]:
    """Round numbers within the ranks, or if those are too few, the ranks themselves."""
    low, high = min(ranks, default=1), max(ranks, default=1)
    round_numbers = [digit * 10**power for power in range(4) for digit in (1, 2, 5)]
    ticks = [number for number in round_numbers if low <= number <= high]
    return ticks if len(ticks) > 2 else sorted(set(ranks))


def plot_importances(estimate: RankEstimate, path: PathLike | None = None) -> Figure:
    """Draw each feature group's share of the splits, and its part in this estimate."""
    shares = estimate.group_importances
    groups = sorted(shares, key=lambda group: shares[group])
    figure = _figure(8, 1.3 + 0.26 * len(groups))
    left, right = figure.subplots(1, 2, sharey=True)
    left.barh(groups, [100 * shares[group] for group in groups], color=_BLUE)
    left.set(title="Importance", xlabel="share of the regressor's splits (%)")
    right.barh(groups, [estimate.contributions[group] for group in groups], color=_ORANGE)
    right.axvline(0, color="black", linewidth=0.8)
    right.set(title=f"Contribution to rank {estimate.rank}", xlabel="shift in the prediction")
    return _finish(figure, path)
