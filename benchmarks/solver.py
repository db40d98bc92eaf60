"""Our solver against tensorly's parafac (random start), in one run."""

import argparse
import warnings
from typing import Any

import numpy as np
import tensorly
from tensorly.decomposition import parafac

import frappe_compress as fc
from benchmarks import record
from benchmarks.measure import measure
from recipes.common import trained

RANK, ITERATIONS = 100, 100


def error(cp: Any, weight: np.ndarray) -> float:
    first, *rest = (np.asarray(factor, np.float64) for factor in cp[1])
    rebuilt = first @ tensorly.tenalg.khatri_rao(rest).T
    return float(np.linalg.norm(rebuilt.ravel() - weight.ravel()) / np.linalg.norm(weight))


def run() -> record.Figures:
    weight = trained("alexnet").get_parameter("features.10.weight").detach().contiguous().numpy()
    fc.decompose(weight[:4, :4], 2), parafac(weight[:4, :4], 2, 2)  # imports are not timed
    costs = {
        "parafac": measure(parafac, weight, RANK, ITERATIONS, "random", random_state=0),
        "decompose": measure(fc.decompose, weight, RANK, form="cp4"),
    }
    return {name: [cost.seconds, error(cost.value, weight)] for name, cost in costs.items()}


def table(cases: record.Cases) -> str:
    (figures,) = cases.values()
    rows = []
    for name in ("parafac", "decompose"):
        seconds, missed = figures[name]
        rows.append([f"`{name}`", seconds, round(figures["parafac"][0] / seconds), f"{missed:.3f}"])
    columns = "Solver", "Seconds", "Times faster", "Error"
    return f"{record.markdown(columns, rows)}\n\n{record.machines(cases)}"


def main() -> None:
    args = record.add_option(argparse.ArgumentParser(description=__doc__)).parse_args()
    warnings.simplefilter("ignore")
    print(table(record.measured(args, "solver", [("features.10", run())])))


if __name__ == "__main__":
    main()
