"""Files that the first release wrote. They are fixtures, and must never be written again."""

import shutil

import pytest
import torch

import frappe_compress as fc
from frappe_compress.lightning import FrappeCompression
from tests.helpers import ROOT, digits, ranks, small_cnn
from tests.lightning_parts import classifier, loader, trainer

DATA = ROOT / "tests" / "data"


def test_a_state_dict():
    model = fc.load(small_cnn(), DATA / "version1.pt").eval()
    assert ranks(model) == {"features.2": 4, "features.5": 3, "head": 4}
    output = model(torch.linspace(-1, 1, 64).view(1, 1, 8, 8))
    torch.testing.assert_close(output, torch.load(DATA / "version1.pt")["output"])


@pytest.mark.filterwarnings("ignore")
def test_a_lightning_checkpoint_resumes(tmp_path):
    module, run = (
        classifier()(),
        trainer(tmp_path, FrappeCompression("features.2", at_epoch=1, rank=4)),
    )
    run.fit(module, loader(), ckpt_path=DATA / "version1.ckpt")
    assert ranks(module) == {"net.features.2": 4}
    assert run.optimizers[0].state[module.net.features[2][0].weight]["step"] == 6


def test_a_sweep_resumes(tmp_path):
    model, path = small_cnn().eval(), shutil.copy(DATA / "version1_sweep.json", tmp_path)
    for index, p in enumerate(model.parameters()):
        p.data = ((torch.arange(p.numel()) * (7 + index) % 23 - 11) / 64).view(p.shape)
    earlier = fc.Curve.read(path)
    curve = fc.sweep(model, "features.2", [2, 4], digits()[1], output=path, progress=False)
    assert curve.points[:1] == earlier.points and len(fc.Curve.read(path).points) == 2
