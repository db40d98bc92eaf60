"""Print the recorded figures into the README and the benchmarks page.

A table stands between the comments ``<!-- NAME -->`` and ``<!-- end -->``.
"""

import re
from collections.abc import Callable
from pathlib import Path

from benchmarks import (
    ablation,
    deadlines,
    estimator,
    fastest,
    knee,
    named_layer,
    promise,
    record,
    reference,
    solver,
    trained,
    verdict,
)

ROOT = Path(__file__).parent.parent
PAGES = ROOT / "README.md", ROOT / "docs" / "benchmarks.md"
# The first word of a name is that of its record.
TABLES: dict[str, Callable[[record.Cases], str]] = {
    "ablation": ablation.table,
    "deadlines": deadlines.table,
    "estimator": estimator.table,
    "knee": knee.table,
    "named_layer": named_layer.table,
    "onnxruntime": fastest.table,
    "onnxruntime exports": fastest.exports,
    "onnxruntime release": fastest.release,
    "openvino": fastest.table,
    "openvino exports": fastest.exports,
    "promise": promise.table,
    "reference": reference.table,
    "solver": solver.table,
    "trained": trained.table,
    "trained headline": trained.headline,
    "verdict": verdict.table,
}


def printed(page: str) -> str:
    def table(marked: re.Match[str]) -> str:
        name = marked[1]
        cases = record.read(name.split()[0])
        text = TABLES[name](cases) if cases else "No run is recorded."
        return f"<!-- {name} -->\n{text}\n<!-- end -->"

    return re.sub(r"<!-- (.+?) -->.*?<!-- end -->", table, page, flags=re.DOTALL)


if __name__ == "__main__":
    for path in PAGES:
        path.write_text(printed(path.read_text(encoding="utf-8")), encoding="utf-8")
