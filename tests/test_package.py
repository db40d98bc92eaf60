import ast
import re
from argparse import Namespace

import pytest
import torch

import frappe_compress as fc
from benchmarks import publish, record
from recipes import lightning_loop, plain_loop
from tests.helpers import ROOT, digits, python, ranks, small_cnn

# Each may import only those before it.
ORDER = ["core", "data", "fidelity", "cp", "rank", "blocks", "model", "sampling", "sensitivity"]
ORDER += ["fit", "evaluation", "onnx", "backends", "training", "search", "pipeline", "storage"]
ORDER += ["sweeps", "reporting", "lightning", "cli"]


def test_imports_point_one_way_and_go_through_each_subpackages_interface():
    checked = 0
    for index, package in enumerate(ORDER):
        for path in (ROOT / "frappe_compress" / package).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("frappe_compress."):
                    assert node.module.split(".")[1] not in ORDER[index + 1 :], path
                    home, _, module = node.module.rpartition(".")
                    own = ".".join(path.parent.relative_to(ROOT).parts)
                    assert not module.startswith("_") or home in (own, "frappe_compress"), path
                    checked += 1
    assert checked > 100


def test_the_source_has_no_walrus_operator():
    paths = list((ROOT / "frappe_compress").rglob("*.py"))
    trees = {path: ast.parse(path.read_text(encoding="utf-8")) for path in paths}
    dense = [p for p in paths if any(isinstance(n, ast.NamedExpr) for n in ast.walk(trees[p]))]
    assert len(paths) > 100 and dense == []


def test_heavy_libraries_load_only_when_used():
    code = "from frappe_compress import *; import sys; print(*sys.modules)"
    loaded = set(python("-c", code).stdout.split())
    assert "frappe_compress.sweeps._sweep" in loaded
    assert not loaded & {
        "pytorch_lightning",
        "lightning",
        "lightgbm",
        "matplotlib",
        "tensorly",
        "sklearn",
    }


def test_every_public_name_is_in_the_api_page():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in fc.__all__ if f"`{name}" not in page] == []


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("recipe", [plain_loop, lightning_loop])
@pytest.mark.slow
def test_short_recipes(recipe, capsys):
    assert recipe.main() > 85
    remaining = re.search(r"([\d.]+)% of the MACs remain", capsys.readouterr().out)
    assert 48.5 <= float(remaining[1]) <= 50


def examples(path):
    return re.findall(r"```python\n(.*?)```", path.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "path",
    [p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if examples(p)],
    ids=lambda p: p.name,
)
@pytest.mark.slow
def test_examples_in_the_docs_run(path, trained_weights, tmp_path, monkeypatch):
    """Each example starts from a trained ``model``, and loaders ``train`` and ``validation``."""
    monkeypatch.chdir(tmp_path)
    train, validation = (
        torch.utils.data.DataLoader(torch.utils.data.TensorDataset(images[:256], labels[:256]), 64)
        for images, labels in digits()
    )
    for example in examples(path):
        model = fc.load(small_cnn(), trained_weights).eval()
        names = {"model": model, "train": train, "validation": validation, "build_model": small_cnn}
        exec(compile(example, path.name, "exec"), names := {"__name__": __name__, **names})
        models = [value for value in names.values() if isinstance(value, torch.nn.Module)]
        written = list(tmp_path.iterdir())
        assert any(map(ranks, models)) or written, "the example left no block and no file"


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links_in_the_docs_lead_somewhere():
    pages = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("[cr]*/README.md")]
    links = [
        (page.parent / (file or page.name), anchor)
        for page in pages
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?(.*?)\)", page.read_text("utf-8"))
    ]
    assert len(links) > 10
    assert [file for file, _ in links if not file.exists()] == []
    assert [link for link in links if link[1] and link[1] not in anchors(link[0])] == []


@pytest.mark.parametrize("page", publish.PAGES, ids=lambda page: page.name)
def test_tables_are_those_that_the_records_print(page):
    text = page.read_text(encoding="utf-8")
    assert publish.printed(text) == text, "run python -m benchmarks.publish"
    assert publish.printed(text.replace(" | ", " | 1")) != text.replace(" | ", " | 1")


def test_a_recorded_case_replaces_only_itself_and_names_its_machine(tmp_path, monkeypatch):
    monkeypatch.setattr(record, "FOLDER", tmp_path)
    record.write("times", "a", {"ms": 1.0, "machine": "another"})
    record.write("times", "b", {"ms": 2.0, "machine": "another"})
    record.measured(Namespace(record=False), "times", [("a", {"ms": 3.0})])
    record.measured(Namespace(record=True), "times", [("b", {"ms": 4.0})])
    cases = record.read("times")
    assert {case: figures["ms"] for case, figures in cases.items()} == {"a": 1.0, "b": 4.0}
    assert record.machines(cases) == f"CPU: another (a); {record.machine()} (b)."
