"""Places where torch, tensorly, LightGBM or safetensors do not do what one would assume."""

import collections
import contextlib
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tensorly as tl
import torch
from tensorly.cp_tensor import CPTensor
from torch import nn
from torch.utils.checkpoint import checkpoint

import frappe_compress as fc
from tests.helpers import assert_same_weights, digits, relative, small_cnn, unchanged


def test_lower_matmul_precision_is_set_aside_and_given_back():
    weight, seen = torch.randn(64, 64, 3, 3), []
    expected = fc.decompose(weight, 8)

    class Spy:
        def ranks(self, job):
            seen.append(torch.get_float32_matmul_precision())
            return {"features.2": 2}

    torch.set_float32_matmul_precision("medium")
    try:
        cp = fc.decompose(weight, 8)
        fc.compress(small_cnn(), rank=Spy())
        seen.append(torch.get_float32_matmul_precision())
    finally:
        torch.set_float32_matmul_precision("highest")
    assert seen == ["highest", "medium"]
    np.testing.assert_array_equal(cp.factors[0], expected.factors[0])


@pytest.mark.parametrize("name", ["LBFGS", "Adagrad", "Rprop"])
def test_optimizers_with_unusual_state_go_on_training(name, trained):
    images, labels = (part[:64] for part in digits()[0])
    optimizer = getattr(torch.optim, name)(trained.parameters(), lr=1e-3)

    def loss():
        optimizer.zero_grad()
        value = nn.functional.cross_entropy(trained(images), labels)
        value.backward()
        return value.item()

    optimizer.step(loss)
    fc.compress(trained, "features.2", rank=2, optimizer=optimizer)
    before = loss()
    optimizer.step(loss)
    assert loss() < before


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "convert", [torch.jit.trace, lambda m, x: torch.export.export(m, x).module()]
)
def test_a_model_compiled_to_a_graph_is_refused(convert):
    with pytest.raises(TypeError, match="TorchScript or torch.export"):
        fc.compress(convert(small_cnn().eval(), (torch.randn(2, 1, 8, 8),)), rank=2)


def test_calibration_passes_a_reentrant_checkpoint(trained):
    class Checkpointed(nn.Sequential):
        def forward(self, x):
            return self[2](checkpoint(self[1], self[0](x), use_reentrant=True))

    model = Checkpointed(trained.features[:2], trained.features[2:], trained[1:])
    images = digits()[0][0][:128]
    dense = model(images)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fc.compress(model, rank=fc.Budget(macs=0.6), calibration=images)
    assert sum("could not run the model backward" in str(w.message) for w in caught) == 1
    assert relative(model(images), dense) < 0.1


def test_a_threads_tensorly_backend_stays_its_own():
    def work():
        tl.set_backend("pytorch", local_threadsafe=True)
        fc.decompose(torch.randn(4, 4, 3), 2, solver="tensorly")
        return tl.get_backend()

    backends = []
    for job in (work, tl.get_backend):
        with ThreadPoolExecutor(1) as pool:
            backends.append(pool.submit(job).result())
    assert backends == ["pytorch", "numpy"]


def test_from_cp_takes_vectors_for_rank_one_and_refuses_complex_factors():
    conv, vectors = nn.Conv1d(3, 4, 2), [np.arange(1.0, n + 1) for n in (4, 3, 2)]
    block = fc.CPConv.from_cp(conv, CPTensor((None, vectors)))
    assert relative(block.weight, np.einsum("i,j,k->ijk", *vectors)) < 1e-6
    with pytest.raises(TypeError, match="complex"):
        fc.CPConv.from_cp(conv, (None, [v[:, None] * 1j for v in vectors]))


@pytest.mark.parametrize("solver", ["als", "tensorly"])
def test_any_seed_that_torch_hands_out_works(solver):
    model = fc.compress(small_cnn(), "features.2", rank=12, solver=solver, seed=2**64 - 1)
    assert model.features[2].error < 1
    with pytest.raises(ValueError, match="seed must be below"):
        fc.compress(small_cnn(), rank=2, seed=2**64)


def test_an_estimate_leaves_lightgbms_logging_on(capsys):
    import lightgbm

    rows = np.random.default_rng(0).random((50, 3))
    lightgbm.train({"verbose": 1, "num_threads": 1}, lightgbm.Dataset(rows, rows[:, 0]), 1)
    capsys.readouterr()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fc.RankWarning)
        fc.estimate_rank(rows.reshape(5, 5, 6), max_rank=3, method="paper", cache=False)
    assert capsys.readouterr().out == ""
    lightgbm.train({"num_threads": 1}, lightgbm.Dataset(rows, rows[:, 0]), 1)
    assert "[Info]" in capsys.readouterr().out


def test_a_checkpoint_is_read_by_content_whatever_else_it_holds(trained, tmp_path):
    history = collections.defaultdict(list, loss=[0.5])
    path = tmp_path / "misnamed.safetensors"
    torch.save(
        {"state_dict": trained.state_dict(), "history": history, "best": np.float64(1)}, path
    )
    settings = getattr(torch.utils, "serialization", None)  # new in torch 2.7
    with settings.config.patch({"load.mmap": True}) if settings else contextlib.nullcontext():
        assert_same_weights(fc.load(small_cnn(), path), trained)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda m, path: torch.jit.script(m).save(path), "is a TorchScript model"),
        (lambda m, path: torch.save(m.state_dict(), path, pickle_protocol=4), "pickle_protocol"),
    ],
)
def test_whole_files_that_torch_cannot_read_safely_are_not_called_damaged(write, message, tmp_path):
    write(small_cnn(), tmp_path / "model.pt")
    model = small_cnn()
    with unchanged(model), pytest.raises(ValueError, match=message):
        fc.load(model, tmp_path / "model.pt")


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (torch.eye(2).to_sparse(), "'extra' is a sparse tensor; use torch.save"),
        (torch.ones(2, dtype=torch.complex128), "'extra' is a torch.complex128 tensor"),
        (torch.ones(2, device="meta"), "'extra' has no values"),
        (nn.LazyConv2d(2, 3), "'extra.weight' has no values"),
    ],
    ids=["sparse", "complex128", "meta", "lazy"],
)
def test_save_names_what_safetensors_cannot_hold(value, message, tmp_path):
    model = nn.Module()
    model.extra = value if isinstance(value, nn.Module) else nn.Buffer(value)
    with pytest.raises((TypeError, ValueError), match=message):
        fc.save(model, tmp_path / "model.safetensors")
    assert not list(tmp_path.iterdir())


def test_save_writes_no_header_that_load_would_refuse(tmp_path):
    model = nn.Module()
    model.register_buffer("x" * 2**24, torch.ones(1))
    with pytest.raises(ValueError, match="need a header of"):
        fc.save(model, tmp_path / "model.safetensors")
    assert not list(tmp_path.iterdir())
