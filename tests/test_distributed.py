import json

import pytest
import torch

import frappe_compress as fc
from tests.helpers import digits, free_port, python, small_cnn

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def run(tmp_path_factory, trained_weights):
    folder = tmp_path_factory.mktemp("torchrun")
    fc.save(fc.load(small_cnn(), trained_weights), folder / "dense.safetensors")
    address = ("--master-addr=127.0.0.1", f"--master-port={free_port()}")
    python(
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        *address,
        "-m",
        "tests.distributed_worker",
        folder,
    )
    return folder, *(torch.load(folder / f"{process}.pt") for process in (0, 1))


def test_the_callback_keeps_two_ddp_processes_equal(run):
    _, first, second = run
    torch.testing.assert_close(first["callback"], second["callback"], rtol=0, atol=0)
    factor = "net.features.2.1.weight"
    assert not torch.equal(first["callback"][factor], first["last epoch"][factor])


def test_finetune_on_two_processes(run):
    _, first, second = run
    torch.testing.assert_close(first["finetune"], second["finetune"], rtol=0, atol=0)
    assert first["gain"] > 0


def test_a_sweep_is_shared_and_gives_the_curve_of_one_process(run, trained):
    folder, first, second = run
    assert (first["swept"], second["swept"]) == ([2, 8], [4])
    assert first["curve"] == second["curve"] == (folder / "curve.json").read_text()
    assert not list(folder.glob("*.part*"))
    alone = fc.sweep(trained, "features.5", [2, 4, 8], digits()[1], train=digits()[0])
    for mine, theirs in zip(
        *(json.loads(c)["points"] for c in (alone.to_json(), first["curve"])), strict=True
    ):
        assert mine == pytest.approx(theirs, abs=0.2)  # one image: thread counts differ
