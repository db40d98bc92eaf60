import numpy as np
import pytest
import tensorly as tl
import torch
from tensorly.cp_tensor import CPTensor
from tensorly.decomposition import parafac

from frappe_compress import decompose
from tests.helpers import planted, relative


@pytest.mark.parametrize("solver", ["als", "tensorly"])
@pytest.mark.parametrize(("form", "sides"), [("cp3", [20, 12, 9]), ("cp4", [20, 12, 3, 3])])
def test_recovers_a_planted_tensor(solver, form, sides):
    rank = 3 if solver == "als" else 2  # at 3, parafac stays in a local minimum that we leave
    weight = planted((20, 12, 3, 3), rank)
    cp = decompose(weight, rank, form=form, solver=solver)
    assert isinstance(cp, CPTensor)
    assert [len(factor) for factor in cp.factors] == sides
    assert relative(tl.cp_to_tensor(cp), weight) < 1e-3


@pytest.mark.parametrize("form", ["cp3", "cp4"])
@pytest.mark.parametrize(("shape", "rank"), [((20, 12, 3, 3), 8), ((32, 32, 3, 3), 16)])
def test_an_exact_rank_within_the_channels_is_always_recovered(shape, rank, form):
    for seed in range(3):
        weight = planted(shape, rank, seed=seed).astype(np.float32)
        assert relative(tl.cp_to_tensor(decompose(weight, rank, form=form)), weight) < 1e-3


@pytest.mark.parametrize("rank", [4, 24, 48])
def test_error_is_no_worse_than_tensorlys_and_components_do_not_cancel(rank):
    weight = planted((24, 24, 3, 3), 80, noise=0.5).astype(np.float32) * 1e-3
    ours = decompose(weight, rank, form="cp4")
    theirs = parafac(weight, rank, init="random", random_state=0)
    errors = [relative(tl.cp_to_tensor(cp), weight) for cp in (ours, theirs)]
    assert errors[0] <= 1.005 * errors[1]
    norms = np.stack([np.linalg.norm(factor, axis=0) for factor in ours.factors])
    np.testing.assert_allclose(norms, np.broadcast_to(norms[0], norms.shape), rtol=1e-4)
    assert np.sum(norms.prod(0) ** 2) < 10 * np.sum(weight**2)


def test_a_matrix_gets_its_truncated_svd():
    matrix = np.random.default_rng(0).standard_normal((30, 12))
    values = np.linalg.svd(matrix, compute_uv=False)
    best = np.linalg.norm(values[5:]) / np.linalg.norm(values)
    assert relative(tl.cp_to_tensor(decompose(matrix, 5)), matrix) == pytest.approx(best)


def dead_filters():
    weight = torch.randn(6, 5, 3, 3, generator=torch.Generator().manual_seed(0))
    weight[1:5] = 0
    return weight


@pytest.mark.parametrize("solver", ["als", "tensorly"])
@pytest.mark.parametrize(
    "weight",
    [
        torch.zeros(6, 5, 3, 3),
        torch.ones(6, 5, 3, 3),
        dead_filters(),
        dead_filters() * 1e-25,
        dead_filters() * 1e25,
        torch.ones(1, 1, 1, 1),
        torch.eye(4)[..., None],
    ],
)
def test_degenerate_weights_at_a_rank_above_every_side(weight, solver):
    cp = decompose(weight, 40, solver=solver)
    assert all(np.isfinite(factor).all() for factor in cp.factors)
    error = np.abs(tl.cp_to_tensor(cp).reshape(weight.shape) - weight.numpy()).max()
    assert error <= 0.02 * weight.abs().max()


def test_a_large_layer_at_a_low_rank_allocates_little():
    weight = torch.randn(512, 512, 3, 3)
    with torch.profiler.profile(profile_memory=True) as profile:
        decompose(weight, 4, form="cp4")
    assert 0 < max(event.self_cpu_memory_usage for event in profile.events()) <= 2 * weight.nbytes


@pytest.mark.parametrize("solver", ["als", "tensorly"])
def test_either_backend_gives_the_same_result_and_stays_active(solver):
    weight = torch.randn(8, 6, 3, 3)
    expected = tl.cp_to_tensor(decompose(weight, 4, solver=solver))
    with tl.backend_context("pytorch"):
        cp = decompose(weight, 4, solver=solver)
        assert tl.get_backend() == "pytorch"
        np.testing.assert_allclose(tl.cp_to_tensor(cp).numpy(), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("weight", "options", "message"),
    [
        (torch.ones(4, 4, 3), {"rank": 0}, "rank must be at least 1"),
        (torch.ones(4, 4, 3), {"rank": 2.5}, "rank must be a whole number"),
        (torch.ones(4, 4, 3), {"rank": 10**6}, "above the limit"),
        (torch.ones(4, 4, 3), {"rank": 2, "form": "cp5"}, "form must be one of"),
        (torch.full((4, 4, 3), torch.nan), {"rank": 2}, "48 NaN"),
        (torch.ones(4), {"rank": 2}, "order"),
        (torch.ones(1).expand(10**4, 10**4, 10**4), {"rank": 2}, "above the limit"),
    ],
)
def test_bad_arguments(weight, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        decompose(weight, **options)
