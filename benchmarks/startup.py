"""What importing the package and asking for help cost, beside importing torch."""

import subprocess
import sys

from recipes.common import header, row

CASES = {
    "import torch": ("", "import torch"),
    "then import frappe_compress": ("import torch", "import frappe_compress"),
    "then from frappe_compress import compress": (
        "import torch",
        "from frappe_compress import compress",
    ),
    "--help, without torch": (
        "",
        "from frappe_compress.cli._main import parser; parser().format_help()",
    ),
}


def seconds(setup: str, statement: str) -> float:
    code = (
        f"from time import perf_counter as now\n{setup}\nt = now()\n{statement}\nprint(now() - t)"
    )
    return min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(3))


if __name__ == "__main__":
    header("Step", "Seconds")
    for label, case in CASES.items():
        row(label, f"{seconds(*case):.3f}")
