import gc
import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from tests.helpers import digits, small_cnn

os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # so that no collection, and no search for optimizers, walks through the libraries


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FRAPPE_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
        patch.delenv("CIFAR10_DIR", raising=False)
        yield


@pytest.fixture(autouse=True)
def same_start():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def real_data():
    """The folder with CIFAR-10, resnet/ and tensors/."""
    if not (folder := os.environ.get("FRAPPE_TEST_DATA")):
        pytest.skip("set FRAPPE_TEST_DATA to run the real-data tests")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def trained_weights():
    torch.manual_seed(0)
    model, (images, labels) = small_cnn(), digits()[0]
    optimizer = torch.optim.Adam(model.parameters(), 5e-3)
    for _ in range(6):
        for rows in torch.randperm(len(images)).split(64):
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(model(images[rows]), labels[rows]).backward()
            optimizer.step()
    return model.state_dict()


@pytest.fixture
def trained(trained_weights):
    """A digits classifier, above 90% on the held-out digits."""
    model = small_cnn()
    model.load_state_dict(trained_weights)
    return model.eval()
