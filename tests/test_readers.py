import pickle
from contextlib import suppress

import numpy as np
import pytest
import scipy.io
import torch
import torchvision
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import frappe_compress as fc
from frappe_compress.data import Batches, DataUnavailableError, cifar10
from frappe_compress.storage._arrays import read_arrays
from frappe_compress.sweeps._curve import Point
from tests.helpers import assert_same_weights

NAMES = [*(f"data_batch_{n}" for n in range(1, 6)), "test_batch"]
RECORDS = np.random.default_rng(0).integers(0, 10, (6, 4, 3073), np.uint8)


def write_cifar(folder, binary):
    folder.mkdir()
    for name, records in zip(NAMES, RECORDS, strict=True):
        if binary:
            records.tofile(folder / f"{name}.bin")
        else:
            batch = {b"data": records[:, 1:].copy(), b"labels": records[:, 0].tolist()}
            (folder / name).write_bytes(pickle.dumps(batch, protocol=2))


@pytest.mark.parametrize("kind", ["bin", "py"])
def test_both_official_formats(kind, tmp_path, monkeypatch):
    write_cifar(tmp_path / f"cifar-10-batches-{kind}", kind == "bin")
    monkeypatch.setenv("CIFAR10_DIR", str(tmp_path))
    train, validation, test = cifar10()
    assert (len(train.images), len(validation.images)) == (18, 2)
    inputs, labels = next(iter(test))
    assert labels.tolist() == RECORDS[5, :, 0].tolist()
    green = RECORDS[5, 2, 1 + 1024 + 32 * 3 + 7]
    assert float(inputs[2, 1, 3, 7]) == pytest.approx((green / 255 - 0.456) / 0.224)


def test_missing_data_and_foreign_pickles(tmp_path, monkeypatch):
    def offline(*args, **kwargs):
        raise OSError("no network")

    monkeypatch.setattr(torchvision.datasets, "CIFAR10", offline)
    with pytest.raises(DataUnavailableError, match="CIFAR10_DIR"):
        cifar10()
    with pytest.raises(FileNotFoundError, match="no CIFAR-10 in"):
        cifar10(tmp_path)
    (tmp_path / "data_batch_1").write_bytes(pickle.dumps(print))
    with pytest.raises(ValueError, match="refers to builtins.print"):
        cifar10(tmp_path)


def test_augmentation_shifts_and_mirrors_each_image_on_its_own():
    image = torch.rand(3, 10, 10)
    padded = nn.functional.pad(image, (4,) * 4)
    crops = [padded[:, top : top + 10, left : left + 10] for top in range(9) for left in range(9)]
    crops += [crop.flip(-1) for crop in crops]
    (batch,) = next(iter(Batches(image.expand(60, -1, -1, -1), augment=True)))
    found = {next(n for n, crop in enumerate(crops) if torch.equal(crop, one)) for one in batch}
    assert len(found) > 30
    assert min(found) < 81 <= max(found)


def test_an_array_header_past_the_limit_is_refused_before_allocating(tmp_path):
    with (tmp_path / "huge.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**5,) * 3}
        )
    with pytest.raises(ValueError, match="above the limit"):
        read_arrays(tmp_path / "huge.npy")


def network():
    return nn.Sequential(nn.Conv2d(4, 4, 3))


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder, tensor = tmp_path_factory.mktemp("samples"), np.arange(24.0).reshape(2, 3, 4)
    model = fc.compress(network(), rank=2)
    fc.save(model, folder / "a.safetensors")
    torch.save(model.state_dict(), folder / "a.pt")
    np.save(folder / "a.npy", tensor)
    np.savez_compressed(folder / "a.npz", tensor=tensor)
    scipy.io.savemat(folder / "a.mat", {"tensor": tensor}, do_compression=True)
    (folder / "a.json").write_text(
        fc.Curve(["0"], 90.0, 1, 1, 1.0, [Point(1, 1, 1, 80.0)]).to_json()
    )
    for kind in ("bin", "py"):
        write_cifar(folder / kind, kind == "bin")
    return folder, model


@pytest.mark.parametrize(
    "name",
    [
        "a.safetensors",
        "a.pt",
        "a.npy",
        "a.npz",
        "a.mat",
        "a.json",
        "bin/test_batch.bin",
        "py/test_batch",
    ],
)
@given(place=st.floats(0, 1, exclude_max=True), byte=st.none() | st.integers(0, 255))
def test_damage_gives_a_result_or_a_value_error(samples, name, place, byte):
    folder, saved = samples
    path, model = folder / name, network()
    whole, dense = path.read_bytes(), model[0]
    at = int(place * len(whole))
    path.write_bytes(whole[:at] if byte is None else whole[:at] + bytes([byte]) + whole[at + 1 :])
    try:
        with suppress(ValueError):
            if "batch" in name:
                assert cifar10(path.parent).test.images.shape[1:] == (3, 32, 32)
            elif path.suffix == ".json":
                assert "dense" in str(fc.Curve.read(path))
            elif path.suffix in (".pt", ".safetensors"):
                dense = fc.load(model, path)[0]
                if path.suffix == ".safetensors":
                    assert_same_weights(model, saved)
            else:
                assert read_arrays(path)
        assert model[0] is dense
    finally:
        path.write_bytes(whole)
