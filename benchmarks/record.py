"""Measured figures, by benchmark and by case, each with the machine that it is from."""

import argparse
import json
import platform
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import torch

from recipes.common import table_line

Figures = dict[str, Any]
Cases = dict[str, Figures]

FOLDER = Path(__file__).with_name("recorded")


def machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    text = cpuinfo.read_text(encoding="utf-8") if cpuinfo.exists() else ""
    name = next(iter(re.findall(r"model name\s*: (.*)", text)), platform.processor())
    name = re.sub(r"\(R\)|\(TM\)| Processor| CPU| @", "", name)
    vnni = "with" if torch.cpu._is_vnni_supported() else "without"
    bfloat16 = " and bfloat16" if torch.cpu._is_avx512_bf16_supported() else ""
    threads = torch.get_num_threads()
    return f"{name} {vnni} VNNI{bfloat16}, {threads} thread{'s' * (threads > 1)}"


def read(name: str) -> Cases:
    path = FOLDER / f"{name}.json"
    return dict(json.loads(path.read_text(encoding="utf-8"))) if path.exists() else {}


def write(name: str, case: str, figures: Figures) -> None:
    """Replace one case, and leave the others as they are."""
    lines = (
        f"{json.dumps(key, ensure_ascii=False)}: {json.dumps(value, ensure_ascii=False)}"
        for key, value in (read(name) | {case: figures}).items()
    )
    (FOLDER / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def add_option(parser: argparse.ArgumentParser) -> argparse.ArgumentParser:
    parser.add_argument("--record", action="store_true", help="keep the figures for the docs")
    return parser


def measured(args: argparse.Namespace, name: str, cases: Iterable[tuple[str, Figures]]) -> Cases:
    """With ``--record``, each case is written as it arrives, so a run can be taken in parts."""
    results = {}
    for case, figures in cases:
        results[case] = figures | {"machine": machine()}
        if args.record:
            write(name, case, results[case])
    return results


def markdown(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join([table_line(columns), "|" + "---|" * len(columns), *map(table_line, rows)])


def machines(cases: Cases) -> str:
    """A table's caption. Unless one machine measured every case, it says which measured which."""
    groups: dict[str, list[str]] = {}
    for case, figures in cases.items():
        groups.setdefault(figures["machine"], []).append(case)
    if len(groups) == 1:
        return f"CPU: {next(iter(groups))}."
    parts = (f"{cpu} ({', '.join(own)})" for cpu, own in groups.items())
    return f"CPU: {'; '.join(parts)}."
