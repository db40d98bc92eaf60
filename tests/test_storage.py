import argparse
import copy
import json
import re
import signal
import sys
from pathlib import Path

import pytest
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import frappe_compress as fc
from tests.helpers import ROOT, assert_same_weights, python, ranks, small_cnn, unchanged
from tests.strategies import convolutions, forms


@pytest.fixture
def small(trained):
    inputs = torch.randn(16, 1, 8, 8)
    return fc.compress(trained, rank={"features.2": 4, "head": 3}, calibration=inputs)


@pytest.mark.filterwarnings("ignore:.*larger than the layer", "ignore:.*padding='same'")
@given(convolutions(), forms, st.sampled_from([torch.float64, torch.float32, torch.bfloat16]))
@pytest.mark.slow
def test_save_then_load_is_exact(tmp_path_factory, case, form, dtype):
    fresh, inputs = nn.Sequential(case[0]).to(dtype), case[1].to(dtype)
    model = fc.compress(copy.deepcopy(fresh), "0", rank=2, form=form)
    fc.save(model, path := tmp_path_factory.getbasetemp() / "exact.safetensors")
    for source in (path, model.state_dict()):
        assert torch.equal(fc.load(copy.deepcopy(fresh), source)(inputs), model(inputs))


@pytest.mark.slow
def test_outputs_are_identical_in_a_fresh_process(small, tmp_path):
    fc.save(small, tmp_path / "small.safetensors")
    code = (
        "import torch, frappe_compress as fc; from tests.helpers import small_cnn\n"
        "model = fc.load(small_cnn(), 'small.safetensors').eval()\n"
        "torch.save(model(torch.arange(64.0).view(1, 1, 8, 8)), 'out.pt')"
    )
    python("-c", code, cwd=tmp_path)
    assert torch.equal(torch.load(tmp_path / "out.pt"), small(torch.arange(64.0).view(1, 1, 8, 8)))


@pytest.mark.filterwarnings("error:source holds several")
def test_the_summary_and_sharing_survive(tmp_path):
    def build():
        conv = nn.Conv2d(8, 8, 3, padding=1)
        return nn.Sequential(conv, nn.Conv2d(8, 8, 3, groups=8), conv)

    model, inputs = fc.compress(build(), rank=2), torch.ones(1, 8, 6, 6)
    fc.save(model, tmp_path / "m.safetensors")
    loaded = fc.load(build(), tmp_path / "m.safetensors")
    assert loaded[0] is loaded[2]
    assert fc.summary(loaded, inputs) == fc.summary(model, inputs)


def test_the_file_of_format_version_1_still_opens():
    """Never regenerate these two files: every later release must read them."""
    model = nn.Sequential(
        nn.Conv2d(4, 6, 3, 2, 1, bias=False),
        nn.BatchNorm2d(6),
        nn.Conv2d(6, 6, 3, groups=2),
        nn.Flatten(),
        nn.Linear(24, 5),
    )
    fc.load(model, ROOT / "tests/data/version1.safetensors").eval()
    assert ranks(model) == {"0": 3, "2": 2, "4": 2}
    expected = json.loads((ROOT / "tests/data/version1.json").read_text())
    torch.testing.assert_close(
        model(torch.arange(256.0).sin().view(1, 4, 8, 8))[0], torch.tensor(expected)
    )


@pytest.mark.parametrize(
    "prefix", ["", "module.", "model.", "_orig_mod.", "model._orig_mod.module."]
)
@pytest.mark.parametrize(
    ("suffix", "key"),
    [
        (".pt", None),
        (".pth", "model"),
        (".th", "state_dict"),
        (".ckpt", "state_dict"),
        (".safetensors", None),
    ],
)
def test_checkpoints_as_users_save_them(small, tmp_path, prefix, suffix, key):
    state, path = (
        {prefix + name: v for name, v in small.state_dict().items()},
        tmp_path / f"m{suffix}",
    )
    if suffix == ".safetensors":
        safetensors.torch.save_file(state, path)
    else:
        extras = (
            {"args": argparse.Namespace(out=Path("runs"))} if suffix == ".ckpt" else {"epoch": 3}
        )
        torch.save(
            {key: state, **extras} if key else state,
            path,
            _use_new_zipfile_serialization=suffix != ".th",
        )
    assert_same_weights(fc.load(small_cnn(), path), small)


def test_weights_saved_on_a_gpu(small, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(torch.serialization, "location_tag", lambda storage: "cuda:0")
        torch.save(small.state_dict(), tmp_path / "gpu.pt")
    assert b"cuda:0" in (tmp_path / "gpu.pt").read_bytes()
    assert_same_weights(fc.load(small_cnn(), tmp_path / "gpu.pt"), small)


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.parametrize("zipped", [False, True])
def test_a_pickled_model_is_refused_and_no_code_runs(tmp_path, zipped):
    model = small_cnn()
    for content in (model, {"model": model}, Touch(tmp_path / "ran")):
        torch.save(content, tmp_path / "whole.pt", _use_new_zipfile_serialization=zipped)
        with pytest.raises(ValueError, match=r"re-save it with torch.save\(model.state_dict"):
            fc.load(model, tmp_path / "whole.pt")
    assert not (tmp_path / "ran").exists()


def test_unusable_files_name_the_cause_and_leave_the_model(small, tmp_path):
    path, model = tmp_path / "m.safetensors", small_cnn()
    fc.save(small, path)
    whole = path.read_bytes()
    for content, message in (
        (whole[:-20], "cut off"),
        (b"", "cut off"),
        (whole[:-1] + bytes([whole[-1] ^ 1]), "checksum"),
        (whole.replace(b'version\\": 1', b'version\\": 2'), "format version 2.*upgrade"),
        ((2**40).to_bytes(8, "little") + whole[8:], "above the limit"),
    ):
        path.write_bytes(content)
        with unchanged(model), pytest.raises(ValueError, match=message):
            fc.load(model, path)

    path.write_bytes(whole)
    for index, other, message in (
        (2, nn.Conv2d(16, 16, 3, padding=2, dilation=2), "dilation"),
        (5, nn.Conv2d(16, 8, 3), r"\(8, 16, 3, 3\) here"),
        (3, nn.Identity(), "no place"),
    ):
        model = small_cnn()
        model.features[index] = other
        with unchanged(model), pytest.raises(ValueError, match=f"another architecture.*{message}"):
            fc.load(model, path)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")
def test_a_full_disk_or_a_kill_leaves_the_earlier_file(tmp_path):
    (tmp_path / "m.safetensors").write_bytes(b"earlier")
    code = """
import os, resource, signal, torch, frappe_compress as fc
model, save = torch.nn.Linear(99, 99), fc.save
import safetensors.torch
limits = resource.getrlimit(resource.RLIMIT_FSIZE)
resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
try:
    save(model, "m.safetensors")
except OSError:
    print(os.listdir(), flush=True)
resource.setrlimit(resource.RLIMIT_FSIZE, limits)
os.fsync = lambda file: os.kill(os.getpid(), signal.SIGKILL)
save(model, "m.safetensors")
"""
    done = python("-c", code, cwd=tmp_path, check=False)
    assert (done.stdout.strip(), done.returncode) == ("['m.safetensors']", -signal.SIGKILL)
    assert (tmp_path / "m.safetensors").read_bytes() == b"earlier"


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_deepcopy_pickle_compile_script_and_export(small, tmp_path):
    inputs = torch.randn(5, 1, 8, 8)
    torch.save(small, tmp_path / "whole.pt")
    exported = torch.export.export(
        small, (inputs[:2],), dynamic_shapes=({0: torch.export.Dim("n")},)
    )
    for twin in (
        copy.deepcopy(small),
        torch.load(tmp_path / "whole.pt", weights_only=False),
        torch.compile(small, backend="aot_eager", fullgraph=True),
        torch.jit.script(small),
        exported.module(),
    ):
        torch.testing.assert_close(twin(inputs), small(inputs))


def test_onnx_with_a_dynamic_batch(small, tmp_path):
    import onnxruntime

    fc.compress(small, "features.5", rank=4, form="cp4")
    with unchanged(small):
        fc.export_onnx(small, torch.randn(1, 1, 8, 8), tmp_path / "m.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "m.onnx")
    for size in (1, 7):
        inputs = torch.randn(size, 1, 8, 8)
        (outputs,) = session.run(None, {session.get_inputs()[0].name: inputs.numpy()})
        torch.testing.assert_close(torch.tensor(outputs), small(inputs), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("prefix", ["", "module."])
def test_old_names_that_the_model_itself_accepts(prefix):
    from torchvision.ops import FeaturePyramidNetwork

    dense = FeaturePyramidNetwork([4, 8], 8)
    old = {prefix + re.sub(r"\.0\.(\w+)$", r".\1", n): v for n, v in dense.state_dict().items()}
    assert f"{prefix}inner_blocks.0.weight" in old
    assert_same_weights(fc.load(FeaturePyramidNetwork([4, 8], 8), old), dense)


def test_tied_weights_that_were_saved_once(tmp_path):
    def build():
        model = nn.Sequential(nn.Conv2d(4, 4, 3), nn.Conv2d(4, 4, 3))
        model[1].weight = model[0].weight
        return model

    safetensors.torch.save_model(dense := build(), tmp_path / "m.safetensors")
    assert_same_weights(fc.load(build(), tmp_path / "m.safetensors"), dense)


def test_a_model_that_asks_for_its_version(tmp_path):
    from torchvision.models import mnasnet0_5

    fc.save(dense := mnasnet0_5(num_classes=2), tmp_path / "m.safetensors")
    assert_same_weights(fc.load(mnasnet0_5(num_classes=2), tmp_path / "m.safetensors"), dense)
