"""Which folders are classes, which number each gets, and which files are left out."""

import unicodedata
from argparse import Namespace

import pytest
from PIL import Image
from torch import nn

from frappe_compress.cli._data import open_data
from frappe_compress.cli._labels import class_numbers
from frappe_compress.data._folders import list_images

pytestmark = pytest.mark.filterwarnings("error")


def lay_out(root, folders):
    for folder in folders:
        (root / folder).mkdir(parents=True)
        Image.new("RGB", (8, 8)).save(root / folder / "a.png")


def numbers(root, folders, names=None):
    lay_out(root, folders)
    return class_numbers(list_images(root)["train"], names and [[name] for name in names])


@pytest.mark.parametrize(
    ("folders", "names"),
    [
        (["dogs", "cats"], ["dog", "cat"]),
        (["Sea-lion", "ant"], ["sea lion", "ant"]),
        ([unicodedata.normalize("NFD", "thé"), "café"], ["thé", "café"]),
        (["class2", "class10"], ["class2", "class10"]),
    ],
)
def test_folders_get_the_models_numbers(tmp_path, folders, names):
    assert numbers(tmp_path, folders, names) == {folders[0]: 0, folders[1]: 1}


@pytest.mark.parametrize(
    ("folders", "names", "words"),
    [
        (["felines", "hounds"], ["dog", "cat"], "0 is 'felines', 1 is 'hounds', where .* 'dog'"),
        (["class10", "class2"], None, "0 is 'class10', 1 is 'class2'"),
        (["Zebra", "ant"], None, "0 is 'Zebra', 1 is 'ant'"),
    ],
)
def test_a_doubtful_numbering_is_shown(tmp_path, folders, names, words):
    with pytest.warns(UserWarning, match=words):
        assert numbers(tmp_path, folders, names) == {folders[0]: 0, folders[1]: 1}


@pytest.mark.parametrize(
    "splits", [("training_set", "test_set"), ("seg_train", "seg_test"), ("TrainData", "TestData")]
)
def test_splits_with_longer_names(tmp_path, splits):
    lay_out(tmp_path, [f"{split}/{name}" for split in splits for name in "ab"])
    listings = list_images(tmp_path)
    assert (listings["train"].folder.name, listings["test"].folder.name) == splits
    assert listings["test"].classes == ["a", "b"]


def test_classes_with_a_splits_word_stay_classes(tmp_path):
    lay_out(tmp_path, ["freight_train", "test_tube"])
    assert list_images(tmp_path)["train"].classes == ["freight_train", "test_tube"]


def test_splits_with_unknown_names_raise_a_doubt(tmp_path):
    lay_out(tmp_path, [f"{split}/{name}" for split in ("learn", "check") for name in "ab"])
    with pytest.warns(UserWarning, match="If they are splits"):
        list_images(tmp_path)


def test_what_pillow_reads_is_read_and_the_rest_is_counted(tmp_path):
    suffixes = Image.registered_extensions().keys() & {".jpg", ".avif", ".tga", ".pcx"}
    for suffix in suffixes:
        Image.new("RGB", (8, 8)).save(tmp_path / f"a{suffix}")
    for name in ("a.heic", "b.HEIC", "notes.txt"):
        (tmp_path / name).write_bytes(b"?")
    args = Namespace(data=str(tmp_path), shape=[3, 8, 8], mean=None, std=None)
    with pytest.warns(UserWarning, match="cannot read 2 of the pictures"):
        data = open_data(args, nn.Conv2d(3, 1, 1))
    assert len(next(iter(data.train))) == len(suffixes) >= 3
    assert "files skipped: 3 (2 .heic, 1 .txt)" in data.origin
