"""Other devices and precisions, without a GPU."""

import copy
from functools import partial

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import frappe_compress as fc
from frappe_compress.backends import _benchmark, _clock
from frappe_compress.data import Batches
from tests.helpers import assert_same_weights, digits

pytestmark = pytest.mark.filterwarnings(
    "ignore:the compressed model is far", "ignore:compress got no"
)


@pytest.mark.parametrize(
    "options",
    [
        lambda x: {"layer": "features.2"},
        lambda x: {"rank": 4, "solver": "tensorly"},
        lambda x: {
            "rank": fc.Budget(macs=0.5),
            "calibration": Batches(x, shuffle=True, augment=True),
        },
        lambda x: {"layer": "features.5", "rank": 8, "example_input": x[:1]},
        lambda x: {"rank": fc.Budget(params=0.7)},
    ],
)
@pytest.mark.slow
def test_no_tensor_is_made_on_the_default_device(trained, options):
    """A tensor made without naming its device lands on "meta", where it has no values to give."""
    images = digits()[0][0][:64]
    expected = fc.compress(copy.deepcopy(trained), **options(images))
    with torch.device("meta"):
        fc.compress(trained, **options(images))
        score = fc.evaluate(trained, digits()[1])
    assert_same_weights(trained, expected)
    assert score == fc.evaluate(expected, digits()[1])


def test_batches_stay_on_their_images_device():
    images, labels = torch.zeros(5, 3, 8, 8, dtype=torch.uint8, device="meta"), torch.arange(5)
    inputs, _ = next(iter(Batches(images, labels, 4, (0.5,) * 3, (0.2,) * 3, shuffle=True)))
    assert inputs.is_meta and inputs.shape == (4, 3, 8, 8)


def test_an_estimate_leaves_the_device_before_it_asks_for_float64():
    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            order.append(str((kwargs or {}).get("dtype")))
            return func(*args, **(kwargs or {}))

    class Far(torch.Tensor):
        def cpu(self):
            order.append("cpu")
            return self.as_subclass(torch.Tensor)

    order, weight = [], torch.randn(8, 8, 3).as_subclass(Far)
    with Watch():
        fc.estimate_rank(weight, max_rank=100)
    assert order.index("cpu") < order.index("torch.float64")


def test_timing_waits_for_the_models_own_gpu(monkeypatch):
    waited = []
    monkeypatch.setattr(torch.cuda, "synchronize", waited.append)
    _clock.timed(lambda: None, torch.device("cuda:1"))
    assert waited == [torch.device("cuda:1")] * 2


def test_a_summary_times_the_precision_that_the_user_runs(trained, monkeypatch):
    monkeypatch.setattr(_benchmark, "_MODEL_SECONDS", 0)
    seen = set()
    trained.register_forward_hook(lambda m, args, out: seen.add((len(out), out.dtype)))
    with torch.autocast("cpu", torch.bfloat16):
        fc.summary(trained, torch.randn(1, 1, 8, 8), batch_size=3)
    assert {dtype for count, dtype in seen if count == 3} == {torch.bfloat16}


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="needs torch 2.9")
@pytest.mark.parametrize(
    ("name", "value"), [("cudnn", "tf32"), ("cudnn", "ieee"), ("mkldnn", "bf16")]
)
def test_narrow_convolutions_are_off_while_fitting_and_restored(trained, request, name, value):
    backends = torch.backends
    switches = backends.cudnn.conv, backends.cudnn.rnn, backends.mkldnn.conv, backends.cuda.matmul
    owner = getattr(backends, name).conv
    request.addfinalizer(partial(setattr, owner, "fp32_precision", owner.fp32_precision))
    owner.fp32_precision = value
    before, seen = [switch.fp32_precision for switch in switches], set()
    trained.register_forward_hook(lambda *_: seen.update(s.fp32_precision for s in switches))
    fc.compress(trained, rank=4, calibration=digits()[0][0][:16])
    assert seen == {"ieee"}
    assert [switch.fp32_precision for switch in switches] == before


def test_timing_on_apples_gpu(monkeypatch):
    waits = []
    monkeypatch.setattr(torch.mps, "synchronize", lambda: waits.append(1))
    _clock.timed(lambda: None, torch.device("mps:0"))
    assert len(waits) == 2
