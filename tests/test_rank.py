import json
import math
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import tensorly as tl
import torch

import frappe_compress as fc
from benchmarks.vbmf import vbmf_rank
from frappe_compress import _cache
from frappe_compress.cp import _als
from frappe_compress.rank import _matched, _paper
from frappe_compress.rank._baselines import core_consistency
from frappe_compress.rank._spectra import ceiling
from recipes import families, train_estimator
from tests.helpers import planted, python

pytestmark = pytest.mark.filterwarnings("ignore::frappe_compress.RankWarning")
SMALL = (16, 16, 3, 3)
PUBLISHED = partial(fc.estimate_rank, method="paper", max_rank=6)


def test_signed_weights_of_planted_rank():
    cases = [(rank, noise) for rank in (2, 4, 9, 16, 25, 40) for noise in (0, 0.1, 0.2, 0.3)]
    errors = [
        abs(fc.estimate_rank(planted((64, 64, 3, 3), rank, noise, seed)).rank / rank - 1)
        for seed, (rank, noise) in enumerate(cases)
    ]
    assert np.mean(errors) <= 0.1


@pytest.mark.parametrize(
    ("shape", "signed"), [((20, 24, 18), False), ((6, 7, 5, 6, 4), True), ((30, 1, 40), True)]
)
def test_other_orders_and_signs(shape, signed):
    assert fc.estimate_rank(planted(shape, 4, 0.02, signed=signed)).rank == 4


def test_sparse_factors():
    rng = np.random.default_rng(0)
    factors = [rng.random((24, 5)) * (rng.random((24, 5)) < 0.5) for _ in range(3)]
    tensor = tl.cp_to_tensor((None, factors))
    assert fc.estimate_rank(tensor * (1 + 0.02 * rng.standard_normal(tensor.shape))).rank == 5


@pytest.mark.slow
def test_the_interval_holds_on_fresh_synthetic_tensors():
    rng, held = np.random.default_rng(99), []
    for tensor, count, family in (families.draw(rng) for _ in range(300)):
        rank = families.effective_rank(count) if family == families.FADING else count
        if rank <= ceiling(tensor.shape):
            low, high = fc.estimate_rank(np.atleast_3d(tensor)).interval
            held.append(low <= rank <= high)
    assert 0.85 <= np.mean(held) <= 0.98


def test_neither_the_seed_nor_the_thread_count_moves_a_pick(trained):
    weight, threads, picks = trained.features[2].weight, torch.get_num_threads(), set()
    try:
        for count in (1, 2):
            torch.set_num_threads(count)
            picks |= {fc.estimate_rank(weight, seed=seed).rank for seed in range(3)}
    finally:
        torch.set_num_threads(threads)
    assert len(picks) == 1


@pytest.mark.slow
def test_the_recipe_rebuilds_regressors_that_work_and_damaged_ones_are_refused(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(train_estimator, "CHUNK", 400)
    train_estimator.fit(train_estimator.chunk(0, 0), 0, tmp_path)
    monkeypatch.setattr(_matched, "FOLDER", tmp_path)
    for name in ("_facts", "_regressor"):
        monkeypatch.setattr(_matched, name, getattr(_matched, name).__wrapped__)
    assert fc.estimate_rank(planted((30, 30, 30), 6, 0.05)).rank == 6
    (tmp_path / "picker.txt").write_text("tree")
    with pytest.raises(OSError, match="is damaged"):
        fc.estimate_rank(planted((30, 30, 30), 6))


@pytest.mark.parametrize("method", ["matched", "paper"])
def test_nothing_is_decomposed_and_the_estimate_is_explained(method, monkeypatch):
    monkeypatch.setattr(_als, "update_modes", None)
    monkeypatch.setattr(tl.decomposition, "parafac", None)
    tensor = planted((12, 10, 3, 3), 3, 0.05, signed=False)
    found = fc.estimate_rank(tensor, max_rank=12, method=method, cache=False)
    assert found.interval[0] <= found.rank <= found.interval[1]
    assert abs(found.rank - 3) <= (0 if method == "matched" else 2)
    assert sum(found.group_importances.values()) == pytest.approx(1)
    total = sum(found.contributions.values())
    assert round(math.exp(total) if method == "matched" else total) == found.rank


def test_warnings():
    tensor = planted(SMALL, 8, 0.05)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fc.estimate_rank(tensor)
    with pytest.warns(fc.RankWarning, match="ceiling of 4; raise max_rank"):
        assert fc.estimate_rank(tensor, max_rank=4).rank == 4
    with pytest.warns(fc.RankWarning, match="outside the synthetic data"):
        fc.estimate_rank(tensor, method="paper", max_rank=10)
    tensor = planted((4,) * 8, 2)  # of a higher order than any synthetic tensor
    with pytest.warns(fc.RankWarning, match="outside the synthetic data"):
        fc.estimate_rank(tensor)


@pytest.mark.parametrize("method", ["matched", "paper"])
def test_degenerate_tensors(method):
    lonely = np.zeros((3, 3, 3))
    lonely[1, 1, 1] = 1
    for tensor in (
        np.zeros((4, 4, 4)),
        np.full((4, 4, 4), 7),
        np.ones((1, 1, 1)),
        np.arange(5.0).reshape(1, 5, 1),
        lonely,
    ):
        assert fc.estimate_rank(tensor, method=method, max_rank=3).rank == 1
    assert 1 <= fc.estimate_rank(planted((2, 2, 2), 2), method=method, max_rank=3).rank <= 3


def test_storage_does_not_matter():
    whole = np.round(planted(SMALL, 5) * 100)
    read_only = np.asfortranarray(whole)
    read_only.flags.writeable = False
    expected = fc.estimate_rank(whole)
    for same in (
        whole.astype(">i4"),
        read_only,
        torch.tensor(whole).float().requires_grad_(),
        whole * 2.0**600,
        whole.tolist(),
    ):
        assert fc.estimate_rank(same) == expected


@pytest.mark.parametrize(
    ("tensor", "options", "message"),
    [
        (np.full((2, 3, 4), np.nan), {}, "24 NaN"),
        (np.ones((0, 3, 4)), {}, "empty"),
        (np.ones((3, 4)), {}, "has order 2"),
        (np.ones((2, 2, 2), complex), {}, "real numbers"),
        (np.broadcast_to(1.0, (10**4,) * 3), {}, "above the limit"),
        (np.arange(80_000).reshape(-1, 2, 2), {"method": "paper"}, "slices to compare"),
        (np.ones((2, 2, 2)), {"max_rank": 0}, "max_rank"),
        (np.ones((2, 2, 2)), {"seed": -1}, "seed"),
    ],
)
def test_bad_input(tensor, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fc.estimate_rank(tensor, **options)


def test_the_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("FRAPPE_CACHE_DIR", str(tmp_path))
    tensor = planted(SMALL, 5, 0.1)
    expected = PUBLISHED(tensor, cache=False)
    assert not list(tmp_path.iterdir())
    assert PUBLISHED(tensor) == expected
    PUBLISHED(planted(SMALL, 9, seed=1))
    (file,) = tmp_path.iterdir()
    whole = file.read_bytes()

    for damaged in (whole[:999], whole.replace(b"leaf_value=", b"leaf_value=9", 1), b"[]", b"\xff"):
        file.write_bytes(damaged)
        _cache._memory.clear()
        assert PUBLISHED(tensor) == expected
        assert file.read_bytes() == whole
    PUBLISHED(tensor, seed=1)
    assert len(list(tmp_path.iterdir())) == 2

    _cache._memory.clear()
    monkeypatch.setattr(_paper, "from_factors", None)
    assert PUBLISHED(tensor) == expected


def test_an_unwritable_cache_is_no_error(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("FRAPPE_CACHE_DIR", str(tmp_path / "file" / "cache"))
    assert PUBLISHED(planted((8, 8, 8), 2, signed=False)).rank in (1, 2, 3)


@pytest.mark.slow
def test_two_processes_fill_the_cache_after_using_torchs_threads(tmp_path):
    code = (
        "import torch, frappe_compress as fc\n"
        "torch.manual_seed(0); a = torch.randn(500, 500); a @ a\n"
        "found = fc.estimate_rank(torch.rand(8, 8, 8), method='paper', max_rank=6)\n"
        "print(found.contributions); a @ a"
    )
    with ThreadPoolExecutor() as pool:
        first, second = pool.map(lambda _: python("-c", code, FRAPPE_CACHE_DIR=str(tmp_path)), "ab")
    assert first.stdout == second.stdout
    (file,) = tmp_path.iterdir()
    assert "value" in json.loads(file.read_text())


@pytest.mark.parametrize("method", ["normo", "autoten", "ard"])
@pytest.mark.parametrize("shape", [(20, 18, 16), (12, 10, 8, 8)])
def test_baselines_find_an_easy_rank(method, shape):
    assert abs(fc.Baseline(method, 10).estimate(planted(shape, 4, 0.01)) - 4) <= 1


def test_core_consistency_equals_its_definition():
    tensor = torch.randn(4, 5, 3, 2).double()
    factors = [torch.randn(side, 3).double() for side in tensor.shape]
    core = torch.einsum("abcd,ia,jb,kc,ld->ijkl", tensor, *map(torch.linalg.pinv, factors))
    core[(range(3),) * 4] -= 1
    assert core_consistency(tensor, factors) == pytest.approx(
        float(100 * (1 - core.square().sum() / 3))
    )


def test_the_knee_benchmarks_vbmf_finds_a_planted_rank():
    assert vbmf_rank(planted((60, 200), 7, 0.5)) == 7
