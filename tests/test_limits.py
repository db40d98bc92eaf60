"""Every limit in docs/limits.md is checked before the memory is taken."""

import json
import sys

import numpy as np
import pytest
import torch
from PIL import Image

from tests.helpers import python, small_cnn

CAPPED = """
import contextlib, io, resource, psutil, torch
import frappe_compress as fc
from frappe_compress.cli._main import main
from frappe_compress.data._images import Images
from tests.helpers import small_cnn

def command(line):
    with contextlib.redirect_stderr(io.StringIO()) as said:
        main(line.split())
    raise ValueError(said.getvalue())

huge, one = torch.zeros(1).expand(2**10, 2**10, 2**10), torch.ones(1, 1, 8, 8)
wide = torch.nn.Sequential(torch.nn.Conv1d(1, 1, 1))
wide[0].weight.data = huge
model = "tests.helpers:small_cnn --weights dense.pt -o out"
fc.estimate_rank(torch.randn(4, 4, 4))  # so that the libraries are loaded
import frappe_compress.cli._models, frappe_compress.cli._ranks
cap = psutil.Process().memory_info().data + 2**28
resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
Images([__import__("pathlib").Path("photo.png")], None, (3, 224, 224), [0], [1])[0]
for name, call in {
    "tensor": lambda: fc.estimate_rank(huge),
    "weight": lambda: fc.compress(wide, "0", rank=2),
    "npy": lambda: command("rank huge.npy"),
    "safetensors": lambda: command("rank huge.safetensors"),
    "pt": lambda: command("rank huge.pt"),
    "shape": lambda: command(f"compress {model} --shape 3,99999,99999"),
    "batch": lambda: fc.summary(small_cnn(), one, batch_size=10**9),
    "order": lambda: fc.estimate_rank(torch.zeros(1).expand(*[8] * 9)),
    "seed": lambda: fc.compress(small_cnn(), seed=2**64),
    "rank": lambda: fc.decompose(torch.ones(512, 512, 9), 10**6),
    "slices": lambda: fc.estimate_rank(torch.rand(20000, 2, 2), method="paper"),
    "header": lambda: fc.load(small_cnn(), "header.safetensors"),
}.items():
    try:
        call()
    except ValueError as error:
        print(name, " ".join(str(error).split()))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on data, and sparse files")
@pytest.mark.slow
def test_limits_hold_under_a_cap_on_memory(tmp_path):
    entry = {"w": {"dtype": "F32", "shape": [2**10] * 3, "data_offsets": [0, 2**32]}}
    with (tmp_path / "huge.safetensors").open("wb") as file:
        file.write(len(header := json.dumps(entry).encode()).to_bytes(8, "little") + header)
        file.truncate(file.tell() + 2**32)
    (tmp_path / "header.safetensors").write_bytes((2**33).to_bytes(8, "little") + b"{}")
    np.lib.format.open_memmap(tmp_path / "huge.npy", "w+", np.float32, (2**10,) * 3)
    torch.save(torch.zeros(1).expand(*[2**10] * 3), tmp_path / "huge.pt")
    torch.save(small_cnn().state_dict(), tmp_path / "dense.pt")
    Image.new("RGB", (4000, 3000)).save(tmp_path / "photo.png")
    said = dict(
        line.split(" ", 1) for line in python("-c", CAPPED, cwd=tmp_path).stdout.splitlines()
    )
    assert "order 3 to 8" in said.pop("order") and "below 2**64" in said.pop("seed")
    assert len(said) == 10 and [text for text in said.values() if "limit" not in text] == []
