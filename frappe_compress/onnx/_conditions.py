"""The conditions on sizes that a trace relies on, and sizes that break them.

A file does not check them. Most are harmless, or the model needs them too, so each is tried.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from frappe_compress.onnx._axes import Axis, FreeAxes, Group, Sizes

_NEAR = 320  # steps from the traced size that are all tried; beyond, a ladder is
_MOST_ELEMENTS = 2**31  # in the inputs; torch's own kernels have conditions there
_TRIES = 3  # sizes for one condition, until the model runs on one


@dataclass(frozen=True, eq=False)
class Condition:
    """``text`` is in terms of the inputs' shapes. ``limit`` is whether it is an inequality."""

    text: str
    limit: bool
    _code: Any

    def holds(self, sizes: Sizes) -> bool:
        try:
            return bool(eval(self._code, {"math": math, "torch": torch, "sizes": sizes}))
        except (ArithmeticError, ValueError):
            return False


def conditions_of(sides: Mapping[Axis, Any], names: Sequence[str]) -> list[Condition]:
    """From the symbolic ``sides`` of a traced program's inputs, which have these ``names``."""
    import sympy
    from torch.utils._sympy.printers import PythonPrinter

    nodes = {axis: side.node for axis, side in sides.items() if isinstance(side, torch.SymInt)}
    if not nodes:
        return []
    variables = {axis: sympy.Symbol(f"sizes[{axis}]", integer=True) for axis in nodes}
    worded = {variables[p, a]: sympy.Symbol(f"{names[p]}.shape[{a}]") for p, a in nodes}
    symbols = {node._expr: variables[axis] for axis, node in reversed(nodes.items())}
    record: Any = next(iter(nodes.values())).shape_env
    found = [guard.expr for guard in record.guards]
    found += [each.expr for group in record.deferred_runtime_asserts.values() for each in group]
    found += [sympy.Eq(variables[axis], node.expr) for axis, node in nodes.items()]
    for symbol, bounds in record.var_to_range.items():
        found += [symbol >= bounds.lower] if bounds.lower.is_Integer else []
        found += [symbol <= bounds.upper] if bounds.upper.is_Integer else []
    conditions = []
    for recorded in dict.fromkeys(found):
        expression = recorded.xreplace(symbols)
        if expression.free_symbols and expression.free_symbols <= worded.keys():
            code = text = PythonPrinter().doprint(expression)
            for variable, words in worded.items():
                text = text.replace(variable.name, words.name)
            limit = not isinstance(expression, sympy.Eq | sympy.Ne)
            conditions.append(Condition(text, limit, compile(code, "<condition>", "eval")))
    return conditions


def _neighbours(axes: FreeAxes, start: Sizes) -> Iterator[tuple[Sizes, bool]]:
    """Sizes that differ in one group, or in all sides; and whether they are whole multiples."""
    moves: list[list[Group]] = [[group] for group in (axes.batch, *axes.sides)]
    if len(axes.sides) > 1:
        moves.append(axes.sides)
    for groups in moves:
        shortest = min(map(axes.shortest, groups))
        unit = axes.least if groups == [axes.batch] else shortest
        ladder = {unit * math.ceil(1.2**power) - shortest for power in range(90)}
        for step in sorted({*range(1 - shortest, _NEAR), *ladder}):
            sizes = dict(start)
            for group in groups:
                sizes |= axes.moved(group, step)
            if axes.elements(sizes) >= _MOST_ELEMENTS:
                break
            yield sizes, (shortest + step) % unit == 0
            if abs(step) < 4 and len(set(map(sizes.get, groups[0]))) > 1:
                longest = max(groups[0], key=sizes.__getitem__)  # twice a side may be odd too
                yield from ((sizes | {longest: sizes[longest] + odd}, False) for odd in (-1, 1))


def witnesses(
    axes: FreeAxes, start: Sizes, conditions: Sequence[Condition]
) -> Iterator[tuple[Condition, list[Sizes]]]:
    """For each condition, and for smaller and larger inputs apart, sizes that break it.

    The first of them break the fewest other conditions, and lie nearest to ``start``.
    """
    traced = axes.elements(start)
    breaking = []
    for sizes, whole in _neighbours(axes, start) if conditions else ():
        broken = {condition for condition in conditions if not condition.holds(sizes)}
        if broken:
            growth = math.log(axes.elements(sizes) / traced)
            breaking.append((len(broken), abs(growth), growth > 0, broken, whole, sizes))
    breaking.sort(key=lambda entry: entry[:2])
    for condition in conditions:
        for larger in (False, True):
            entries = [each for each in breaking if each[2] == larger and condition in each[3]]
            chosen = entries[:_TRIES] + [each for each in entries[_TRIES:] if each[4]][:1]
            if chosen:
                yield condition, [each[-1] for each in chosen]
