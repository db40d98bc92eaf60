"""Image folders and arrays as people save them."""

from argparse import Namespace

import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from torch import nn
from torchvision import transforms
from torchvision.datasets import ImageFolder

from frappe_compress.cli._data import open_data
from frappe_compress.data import Batches
from frappe_compress.data._folders import list_images
from frappe_compress.data._images import Images, read_image

GREY = np.arange(48, dtype=np.uint8).reshape(6, 8) * 5


def sideways(path):
    exif = Image.Exif()
    exif[0x0112] = 6  # to be turned clockwise for display
    Image.fromarray(np.rot90(GREY).copy()).save(path, exif=exif, quality=100)


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize(
    ("name", "write"),
    [
        *(
            (f"{mode}.PNG", lambda p, m=mode: Image.fromarray(GREY).convert(m).save(p))
            for mode in ("L", "RGB", "RGBA", "LA", "P")
        ),
        ("deep.png", lambda p: Image.fromarray(GREY.astype(np.uint16) * 257).save(p)),
        ("deep.tiff", lambda p: Image.fromarray(GREY.astype(np.uint16) * 257).save(p)),
        ("float.tif", lambda p: Image.fromarray(GREY.astype(np.float32) / 255).save(p)),
        ("turned.png", sideways),
        ("turned.JPG", sideways),
    ],
)
def test_the_same_picture_gives_the_same_values(tmp_path, name, write, channels):
    write(tmp_path / name)
    expected = torch.tensor(GREY / 255).float().expand(channels, -1, -1)
    slack = 0.01 if name.endswith("JPG") else 1e-6
    torch.testing.assert_close(read_image(tmp_path / name, channels), expected, atol=slack, rtol=0)


def test_a_damaged_image_is_named(tmp_path):
    (tmp_path / "cut.png").write_bytes(b"\x89PNG")
    with pytest.raises(ValueError, match="cut.png is damaged"):
        read_image(tmp_path / "cut.png", 3)


def lay_out(root, names):
    for name in [*names.split(), "__MACOSX/x/._a.png", ".cache/b.png", "notes.txt"]:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(GREY).save(root / name, "png")


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("images/a.png images/b.png", {"train": (2, None)}),
        ("images/a.png labels/a.txt masks/a.png", {"train": (1, None)}),
        ("train/a.png train/b.png val/c.png", {"train": (2, None), "validation": (1, None)}),
        (
            "images/train2017/a.png images/val2017/b.png labels/train2017/a.txt",
            {"train": (1, None), "validation": (1, None)},
        ),
        (
            "Train/images/a.png Train/labels/a.png Valid/images/b.png",
            {"train": (1, None), "validation": (1, None)},
        ),
        (
            "set/cat/a.png set/dog/b.JPEG set/dog/more/c.png set/preview.png",
            {"train": (3, ["cat", "dog", "dog"])},
        ),
        ("mask/a.png no_mask/b.png", {"train": (2, ["mask", "no_mask"])}),
        ("control/a.png test/b.png", {"train": (2, ["control", "test"])}),
        ("background/a.png target/b.png", {"train": (2, ["background", "target"])}),
        ("bus/a.png car/b.png train/c.png", {"train": (3, ["bus", "car", "train"])}),
        (
            "train/a/1.png train/b/2.png test/a/3.png test/b/4.png",
            {"train": (2, ["a", "b"]), "test": (2, ["a", "b"])},
        ),
    ],
)
def test_layouts(tmp_path, names, expected):
    lay_out(tmp_path, names)
    assert {
        s: (len(found.files), found.classes) for s, found in list_images(tmp_path).items()
    } == expected


def opened(path):
    args = Namespace(data=str(path), shape=[1, 6, 8], mean=None, std=None)
    return open_data(args, nn.Conv2d(1, 1, 1))


def test_val_is_the_validation_split_and_the_output_says_so(tmp_path):
    lay_out(tmp_path, "train/a/1.png train/b/2.png train/b/3.png val/a/4.png val/b/5.png")
    data = opened(tmp_path)
    assert f"validation is {tmp_path / 'val'} (2 images); test is a tenth of" in data.origin
    assert next(iter(data.validation))[1].tolist() == [0, 1]


@pytest.mark.parametrize(
    "array",
    [
        GREY[None],
        GREY[None, :, :, None],
        GREY[None, None].astype(">u2") * 257,
        GREY[None, None] / 255,
    ],
)
def test_the_same_array_gives_the_same_values(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    (inputs,) = next(iter(opened(tmp_path / "a.npy").calibration))
    torch.testing.assert_close(inputs, torch.tensor(GREY / 255).float()[None, None])


def test_matlab_doubles_that_are_stored_as_bytes_keep_their_values(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"x": GREY[None, None]})
    raw = bytearray(path.read_bytes())
    assert raw[144] == 9  # the class uint8; MATLAB writes the class double over the same bytes
    raw[144] = 6
    path.write_bytes(raw)
    assert next(iter(opened(path).calibration))[0].max() == GREY.max()


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("deep", [False, True])
def test_a_grey_tiff_is_turned_by_its_tag(tmp_path, orientation, deep):
    stored = [
        *(GREY, GREY[:, ::-1], GREY[::-1, ::-1], GREY[::-1]),
        *(GREY.T, np.rot90(GREY), GREY[::-1, ::-1].T, np.rot90(GREY, -1)),
    ][orientation - 1].copy()
    image = Image.fromarray(stored.astype(np.uint16) * 257 if deep else stored)
    image.save(tmp_path / "a.tif", tiffinfo={274: orientation})
    torch.testing.assert_close(
        read_image(tmp_path / "a.tif", 1)[0], torch.tensor(GREY / 255).float()
    )


def test_a_tiff_with_white_as_zero_or_with_32_bits(tmp_path):
    Image.fromarray(GREY.astype(np.uint16) * 257).save(path := tmp_path / "a.tif")
    black_is_zero = b"\x06\x01\x03\x00\x01\x00\x00\x00\x01"
    assert black_is_zero in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(black_is_zero, black_is_zero[:-1] + b"\x00"))
    torch.testing.assert_close(read_image(path, 1)[0], torch.tensor(1 - GREY / 255).float())
    Image.fromarray(GREY.astype(np.int32)).save(path)
    with pytest.raises(ValueError, match="32-bit integers"):
        read_image(path, 1)


def decoded_in_part_and_whole(path):
    resize = transforms.Compose([transforms.Resize(8), transforms.CenterCrop(8)])
    return Images([path], None, (3, 8, 8), [0], [1])[0], resize(read_image(path, 3))


@given(st.integers(8, 300), st.integers(8, 300), st.sampled_from(["png", "jpg", "bmp", "tif"]))
def test_decoding_at_the_size_needed_gives_nearly_the_same_input(
    tmp_path_factory, height, width, suffix
):
    ramp = np.add.outer(np.linspace(0, 150, height), np.linspace(0, 100, width)).astype(np.uint8)
    Image.fromarray(ramp).save(path := tmp_path_factory.getbasetemp() / f"ramp.{suffix}")
    small, whole = decoded_in_part_and_whole(path)
    torch.testing.assert_close(small, whole, atol=0.06, rtol=0)
    assert min(read_image(path, 3, 8).shape[1:]) < 32


@pytest.mark.parametrize("size", [(145, 164), (164, 145), (143, 290), (33, 299)])
@pytest.mark.parametrize("suffix", ["png", "jpg"])
def test_decoding_fewer_pixels_does_not_move_the_crop(tmp_path, size, suffix):
    ramp = np.add.outer(np.linspace(0, 125, size[0]), np.linspace(0, 125, size[1]))
    path = tmp_path / f"ramp.{suffix}"
    Image.fromarray(ramp.astype(np.uint8)).save(path)
    small, whole = decoded_in_part_and_whole(path)
    torch.testing.assert_close(small, whole, atol=0.04, rtol=0)


@given(
    st.lists(
        st.text("abAB1_-", min_size=1, max_size=3), min_size=3, max_size=5, unique_by=str.lower
    )
)
def test_classes_are_numbered_as_imagefolder_numbers_them(tmp_path_factory, names):
    root = tmp_path_factory.mktemp("classes")
    lay_out(
        root,
        " ".join(f"{split}/{n}/a.png" for split in ("train", "val", "test") for n in names[1:]),
    )
    for split in ("train", "val", "test"):
        (root / split / names[0]).mkdir()
    with pytest.warns(UserWarning, match="holds no images, but counts as a class"):
        labels = next(iter(opened(root).test))[1]
    assert labels.tolist() == ImageFolder(root / "test", allow_empty=True).targets


def test_two_folders_for_one_split_are_a_doubt(tmp_path):
    lay_out(tmp_path, "train1/a/1.png train1/b/2.png train2/a/3.png train2/b/4.png")
    with pytest.raises(ValueError, match="train1, train2 .* look like splits"):
        list_images(tmp_path)


@pytest.mark.parametrize("dtype", [np.uint8, np.int32, np.int64])
def test_whole_labels_stay_whole(tmp_path, dtype):
    np.savez(tmp_path / "a.npz", x=np.ones((9, 1, 6, 8)), y=np.arange(9).astype(dtype))
    assert next(iter(opened(tmp_path / "a.npz").train))[1].dtype == torch.int64


def test_a_mean_above_one_is_meant_for_raw_values():
    images = torch.full((2, 1, 2, 2), 1500).to(torch.uint16)
    assert next(iter(Batches(images, mean=(1000,), std=(500,))))[0].unique().tolist() == [1.0]


@pytest.mark.parametrize(("std", "expected"), [(2.0, 0.5), (255.0, 1.0)])
def test_only_a_large_deviation_is_meant_for_raw_values(std, expected):
    white = torch.full((1, 1, 2, 2), 255, dtype=torch.uint8)
    assert next(iter(Batches(white, std=(std,))))[0].unique().tolist() == [expected]


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize(("mean", "std"), [(123.675, 58.395), (0.485, 0.229), (104.0, 1.0)])
def test_a_folder_is_normalised_as_an_array_is(tmp_path, dtype, mean, std):
    values = GREY.astype(dtype)
    Image.fromarray(values).save(tmp_path / "a.png")
    folder = Images([tmp_path / "a.png"], None, (1, *values.shape), [mean], [std])
    (array,) = next(iter(Batches(torch.from_numpy(values)[None, None], mean=[mean], std=[std])))
    torch.testing.assert_close(folder[0], array[0], atol=1e-4, rtol=0)
