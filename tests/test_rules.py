import ast
import copy
import itertools
import re

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torchvision.models import get_model

import frappe_compress as fc
from frappe_compress.search._knapsack import Option, least_cost, least_loss, spent
from tests.helpers import ROOT, digits, macs, params, planted, ranks, relative, small_cnn, unchanged
from tests.strategies import forms


@settings(max_examples=10)
@given(
    st.lists(st.sampled_from([12, 16, 24]), min_size=4, max_size=5),
    st.floats(0.2, 0.95),
    forms,
    st.booleans(),
    st.booleans(),
)
def test_a_budget_is_nearly_used_and_never_exceeded(widths, share, form, by_macs, calibrated):
    torch.manual_seed(0)
    layers = [
        nn.Conv2d(
            a,
            b,
            1 if n == 2 else 3,
            stride=1 + (n == 1),
            padding=1,
            bias=n == 0,
            groups=2 if n == 3 else 1,
        )
        for n, (a, b) in enumerate(itertools.pairwise(widths))
    ]
    model, inputs = nn.Sequential(*layers), torch.randn(4, widths[0], 7, 7)
    cost = (lambda m: macs(m, inputs)) if by_macs else params
    budget = share * cost(model)
    rule = fc.Budget(macs=share, example_input=inputs) if by_macs else fc.Budget(params=share)
    fc.compress(model, rank=rule, form=form, calibration=inputs if calibrated else None)
    assert 0.97 * budget <= cost(model) <= budget


@given(st.integers(0, 999))
def test_the_search_equals_an_exhaustive_one_for_any_real_costs(seed):
    rng = np.random.default_rng(seed)
    menus = [[Option(n, *rng.normal([0, 5], 1)) for n in range(5)] for _ in range(4)]
    plans, limit = list(itertools.product(*menus)), rng.uniform(-1, 1)

    def loss(plan):
        return sum(option.loss for option in plan)

    # Costs are rounded to a few thousand steps, hence the margin.
    within = [plan for plan in plans if spent(plan) <= limit - 0.01] or [min(plans, key=spent)]
    found = least_loss(menus, limit)
    assert spent(found) <= max(limit, min(map(spent, plans)))
    assert loss(found) <= min(map(loss, within)) + 1e-9
    allowed = np.median([loss(plan) for plan in plans])
    found = least_cost(menus, allowed)
    assert loss(found) <= allowed + 1e-9
    assert spent(found) <= min(spent(plan) for plan in plans if loss(plan) <= allowed) + 0.02


def test_built_in_rules_ask_a_job_only_public_questions():
    asked = [
        node.attr
        for path in (ROOT / "frappe_compress/search").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Attribute) and ast.unparse(node.value).endswith("job")
    ]
    assert {"cost", "total", "loss", "build", "fidelity", "correct"} <= set(asked)
    assert [name for name in asked if name.startswith("_")] == []


def test_a_users_rule_gets_true_answers(trained):
    images, plan, seen = digits()[0][0][:256], {"features.2": 6, "features.5": (8, "cp4")}, {}

    class Asking:
        def ranks(self, job):
            seen.update(macs=job.total(plan), params=job.total(plan, "params"))
            seen.update(estimate=job.loss("features.2", 6), lower=job.loss("features.2", 20))
            seen.update(measured=job.fidelity({"features.2": 6}).loss)
            return plan

    fc.compress(trained, rank=Asking(), calibration=images)
    assert (seen["macs"], seen["params"]) == (macs(trained, images[:1]), params(trained))
    assert seen["lower"] < seen["estimate"]
    assert 1 / 4 < seen["estimate"] / seen["measured"] < 4
    assert trained.features[5].form == "cp4"


def test_ranks_go_where_they_are_needed():
    model = nn.Sequential(nn.Conv2d(24, 24, 3), nn.Conv2d(24, 24, 3))
    model[0].weight.data = torch.tensor(planted((24, 24, 3, 3), 3)).float()
    chosen = ranks(fc.compress(model, rank=fc.Budget(params=0.3)))
    assert 3 <= chosen["0"] < chosen["1"] / 3


def test_an_impossible_budget_names_the_smallest_possible_one():
    model = small_cnn()
    with unchanged(model), pytest.raises(ValueError, match="smallest possible") as caught:
        fc.compress(model, rank=fc.Budget(params=0.01))
    smallest = float(re.search(r"possible is params=([\d.]+\d)", str(caught.value))[1])
    assert set(ranks(fc.compress(model, rank=fc.Budget(params=smallest))).values()) == {1}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (fc.Budget, "exactly one"),
        (lambda: fc.Budget(macs=0.5, params=0.5), "exactly one"),
        (lambda: fc.Budget(macs=3), "share that remains"),
        (lambda: fc.Budget(params=float("nan")), "share that remains"),
        (lambda: fc.compress(small_cnn(), rank=fc.Budget(macs=0.5)), "example_input"),
        (lambda: fc.Tolerance(drop=-1, data=[]), "drop must be"),
        (lambda: fc.compress(small_cnn(), rank=fc.Tolerance(1)), "no inputs to compare"),
        (lambda: fc.Frappe(method="guess"), "method must be"),
    ],
)
def test_bad_rules(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_tolerance_holds_on_its_data_and_a_looser_one_gives_less(trained):
    (images, _), held_out = digits()
    sizes = []
    for drop in (0.5, 15):
        rule = fc.Tolerance(drop=drop, data=iter([held_out]))
        model = fc.compress(copy.deepcopy(trained), rank=rule, calibration=images[:128])
        assert fc.evaluate(trained, held_out) - fc.evaluate(model, held_out) <= drop
        sizes.append(macs(model, images[:1]))
    assert sizes[1] < sizes[0] < macs(trained, images[:1])


def test_tolerance_with_a_users_metric_takes_few_trials(trained):
    images, scores = digits()[1][0], []
    wanted = trained(images)

    def metric(model, data):
        scores.append(-relative(model(data), wanted))
        return scores[-1]

    fc.compress(trained, rank=fc.Tolerance(drop=0.2, data=images, metric=metric))
    assert len(scores) <= 8
    assert 0.05 < relative(trained(images), wanted) <= 0.2


def test_a_tolerance_that_nothing_meets_leaves_the_model_dense(trained):
    images = digits()[1][0]
    wanted = trained(images)
    rule = fc.Tolerance(drop=0, metric=lambda model, data: -relative(model(images), wanted))
    with unchanged(trained), pytest.warns(UserWarning, match="no layer was replaced"):
        fc.compress(trained, rank=rule)


def test_a_baseline_as_a_rule():
    model = small_cnn()
    model.features[2].weight.data = torch.tensor(planted((16, 16, 3, 3), 3, noise=0.02)).float()
    assert ranks(fc.compress(model, "features.2", rank=fc.Baseline("ard", 10))) == {"features.2": 3}


@pytest.mark.parametrize(
    ("name", "layer", "options"),
    [
        ("resnet18", "layer1.*", {}),
        ("mobilenet_v2", "features.[1-7].*", {}),
        ("convnext_tiny", "features.[12].*", {}),
        ("lraspp_mobilenet_v3_large", "backbone.[2-8].*", {"weights_backbone": None}),
    ],
)
@pytest.mark.slow
def test_torchvision_topologies(name, layer, options):
    model, inputs = get_model(name, **options).eval(), torch.randn(2, 3, 32, 32)
    budget = 0.9 * macs(model, inputs)
    fc.compress(model, layer, rank=fc.Budget(macs=0.9), calibration=inputs)
    assert 0.97 * budget <= macs(model, inputs) <= budget
    output = model(inputs)
    assert (output["out"] if isinstance(output, dict) else output).isfinite().all()
