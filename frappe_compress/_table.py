"""Rows of text as a terminal table or an HTML one."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from html import escape

Rows = Sequence[Sequence[str]]


def megabytes(size: float) -> str:
    return f"{size / 1e6:.{2 if size >= 1e5 else 3}f}"


def as_text(rows: Rows, left: Collection[int] = (0,)) -> str:
    """The first row is the header. Columns not in ``left`` are aligned to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]

    def line(row: Sequence[str]) -> str:
        cells = []
        for index, (cell, width) in enumerate(zip(row, widths, strict=True)):
            cells.append(cell.ljust(width) if index in left else cell.rjust(width))
        return "  ".join(cells).rstrip()

    header, *body = map(line, rows)
    return "\n".join([header, "-" * len(header), *body])


def as_html(rows: Rows, left: Collection[int] = (0,)) -> str:
    sides = ["left" if index in left else "right" for index in range(len(rows[0]))]

    def line(row: Sequence[str], tag: str) -> str:
        cells = (
            f'<{tag} style="text-align:{sides[index]}">{escape(cell)}</{tag}>'
            for index, cell in enumerate(row)
        )
        return f"<tr>{''.join(cells)}</tr>"

    body = "\n".join(line(row, "td") for row in rows[1:])
    return f"<table><thead>{line(rows[0], 'th')}</thead><tbody>\n{body}\n</tbody></table>"
