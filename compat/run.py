"""Run each release's own tests, docs' examples and recipes against today's package.

left_out.txt lists the tests that are not run, each with its reason, and renamed.txt the private
names that have changed since. Other arguments go to pytest.
"""

import argparse
import ast
import io
import re
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

RELEASES = ("de90385", "6ff3629", "b6fa897")
HERE = Path(__file__).resolve().parent


def entries(name: str) -> list[list[str]]:
    lines = (HERE / name).read_text(encoding="utf-8").splitlines()
    return [line.split() for line in lines if line and not line.startswith("#")]


def left_out(release: str) -> set[str]:
    return {
        test for releases, test, *_ in entries("left_out.txt") if release in releases.split(",")
    }


def with_todays_names(source: str) -> str:
    for old, new in entries("renamed.txt"):
        source = re.sub(rf"\b{old}\b", new, source)
    return source


def pruned(path: Path, skipped: set[str]) -> str:
    """A test file without the ``skipped`` tests, and without the imports that only they needed."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    tree.body = [n for n in tree.body if f"{path.name}::{getattr(n, 'name', '')}" not in skipped]
    used = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    for node in list(tree.body):
        if isinstance(node, ast.ImportFrom):
            node.names = [name for name in node.names if (name.asname or name.name) in used]
            if not node.names:
                tree.body.remove(node)
    return ast.unparse(tree)


def run(release: str, options: list[str]) -> int:
    command = ["git", "archive", release, "--", ".", ":!frappe_compress"]
    archive = subprocess.run(command, cwd=HERE.parent, stdout=subprocess.PIPE, check=True).stdout
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        skipped = left_out(release)
        for path in Path(folder, "tests").glob("test_*.py"):
            path.write_text(with_todays_names(pruned(path, skipped)), encoding="utf-8")
        print(f"{release}: {len(skipped)} tests are left out; see compat/left_out.txt", flush=True)
        cases = (re.fullmatch(r".*::(\w+)\[(\w+)]", test) for test in sorted(skipped))
        others = " and ".join(f"not ({case[1]} and {case[2]})" for case in cases if case)
        return subprocess.call([sys.executable, "-m", "pytest", "-k", others, *options], cwd=folder)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--release", choices=RELEASES, help="only this one")
    args, options = parser.parse_known_args()
    sys.exit(max(run(name, options) for name in ([args.release] if args.release else RELEASES)))


if __name__ == "__main__":
    main()
