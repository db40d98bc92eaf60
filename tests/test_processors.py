"""A hub model's inputs equal those that its own library makes, and odd folders are explained."""

import itertools
import json

import numpy as np
import onnx
import pytest
import timm
import torch
import transformers
from PIL import Image
from sklearn.datasets import load_sample_images

from frappe_compress.cli._main import main
from frappe_compress.cli._parser import parser
from frappe_compress.cli._task import Task
from tests.helpers import fails_up_to, small_cnn

SIZES = {"embedding_size": 8, "hidden_sizes": [8], "depths": [1], "layer_type": "basic"}
PHOTO = Image.fromarray(load_sample_images().images[1]).resize((333, 210))
SQUARE = {"height": 48, "width": 48}


@pytest.fixture
def net(tmp_path, monkeypatch):
    """A Hugging Face classifier in ``net``, and a picture that is not square in ``photos``."""
    monkeypatch.chdir(tmp_path)
    config = transformers.ResNetConfig(id2label={0: "dog", 1: "cat"}, **SIZES)
    model = transformers.ResNetForImageClassification(config).eval()
    model.save_pretrained("net")
    transformers.ViTImageProcessor(size=SQUARE).save_pretrained("net")
    (tmp_path / "photos").mkdir()
    PHOTO.save("photos/a.png")
    return model


def task(line):
    return Task(parser().parse_args(["export", *line.split(), "-o", "m.onnx"]))


def our_tensor(line):
    return task(line).example.tensors()[0][0]


def theirs(processor, picture=PHOTO):
    return processor(picture, return_tensors="pt")["pixel_values"][0]


def edit(path, **changes):
    with open(path, encoding="utf-8") as file:
        settings = json.load(file) | changes
    with open(path, "w", encoding="utf-8") as file:
        json.dump({key: value for key, value in settings.items() if value is not None}, file)


def error_of(line, capsys):
    assert main(["compress", *line.split(), "-o", "s"]) == 1
    return capsys.readouterr().err.splitlines()[-1]


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("EfficientNet", {"rescale_offset": True, "rescale_factor": 1 / 127.5}),
        ("MobileViT", {}),
        ("MobileNetV1", {}),
        ("MobileNetV2", {}),
        ("ViT", {"image_mean": 0.4, "image_std": 0.3}),
        ("ConvNext", {}),
        ("ConvNext", {"size": {"shortest_edge": 384}}),
        ("Bit", {}),
        ("Levit", {}),
        ("PoolFormer", {}),
        ("DeiT", {}),
        ("Segformer", {}),
    ],
)
def test_a_picture_equals_the_processors_and_the_facts_describe_it(net, kind, options):
    processor = getattr(transformers, f"{kind}ImageProcessor")(**options)
    processor.save_pretrained("net")
    opened = task("hf:net --data photos")
    wanted = theirs(processor)
    torch.testing.assert_close(opened.example.tensors()[0][0], wanted)
    facts = opened.data.preparation
    geometry = {key: facts[key] for key in ("crop_mode", "interpolation")}
    transform = timm.data.create_transform(
        wanted.shape, crop_pct=facts["crop"], mean=(0,), std=(1,), **geometry
    )
    picture = transform(PHOTO).flip(0) if facts["channels"] == "BGR" else transform(PHOTO)
    mean, std = (torch.tensor(facts[key]).view(3, 1, 1) for key in ("mean", "std"))
    shifted = [picture.roll(shift, (1, 2)) for shift in itertools.product((-1, 0, 1), repeat=2)]
    errors = [(each - (wanted * std + mean)).abs().mean() for each in shifted]
    assert min(errors) < 0.01  # the two libraries round a crop's place in different ways


@pytest.mark.parametrize(
    "settings",
    [
        {"crop_mode": "center", "crop_pct": 0.875, "interpolation": "bilinear"},
        {"crop_mode": "center", "crop_pct": 0.95, "interpolation": "bicubic", "mean": (0.5,) * 3},
        {"crop_mode": "squash", "crop_pct": 1.0, "interpolation": "bicubic"},
        {"crop_mode": "border", "crop_pct": 1.1, "interpolation": "lanczos"},
        {"crop_mode": "center", "crop_pct": 0.9, "input_size": (3, 96, 128)},
    ],
)
def test_a_picture_equals_timms(net, monkeypatch, settings):
    config = timm.models.get_pretrained_cfg("test_resnet")
    for name, value in settings.items():
        monkeypatch.setattr(config, name, value)
    monkeypatch.setitem(timm.models._registry._model_pretrained_cfgs, "test_resnet", config)
    model = timm.create_model("test_resnet")
    assert model.pretrained_cfg["crop_mode"] == settings["crop_mode"]
    torch.save(model.state_dict(), "own.pt")
    wanted = timm.data.create_transform(**timm.data.resolve_model_data_config(model))(PHOTO)
    assert our_tensor("timm:test_resnet --weights own.pt --data photos").equal(wanted)


def test_options_override_timms_settings(net):
    torch.save(timm.create_model("test_resnet").state_dict(), "own.pt")
    options = "--shape 3,64,64 --crop 0.5 --mean 127.5 --std 51"
    ours = our_tensor(f"timm:test_resnet --weights own.pt --data photos {options}")
    transform = timm.data.create_transform(
        64, crop_pct=0.5, mean=(0.5,), std=(0.2,), interpolation="bilinear"
    )
    torch.testing.assert_close(ours, transform(PHOTO))


def test_options_override_a_processor(net):
    ours = our_tensor("hf:net --data photos --shape 3,32,40 --mean 0.1 --std 0.2")
    size = {"height": 32, "width": 40}
    wanted = theirs(transformers.ViTImageProcessor(size=size, image_mean=0.1, image_std=0.2))
    torch.testing.assert_close(ours, wanted, atol=1.01 / 255 / 0.2, rtol=0)


def test_a_processor_that_keeps_proportions_gets_squares(net):
    processor = transformers.DetrImageProcessor(size={"shortest_edge": 210, "longest_edge": 400})
    processor.save_pretrained("net")
    wanted = theirs(processor, PHOTO.crop((62, 0, 272, 210)))
    torch.testing.assert_close(our_tensor("hf:net --data photos"), wanted)


def test_the_files_metadata_names_the_processor(net):
    transformers.MobileViTImageProcessor(size=60, crop_size=48).save_pretrained("net")
    assert main(["export", "hf:net", "-o", "m.onnx"]) == 0
    facts = {entry.key: json.loads(entry.value) for entry in onnx.load("m.onnx").metadata_props}
    assert (facts["channels"], facts["crop"], facts["std"]) == ("BGR", 0.8, [1, 1, 1])
    assert facts["processor"]["transformers"]["do_flip_channel_order"]


def test_normalised_floats_go_in_as_given_and_pictures_are_normalised(net):
    levels = np.random.default_rng(0).integers(0, 256, (1, 3, 8, 8), np.uint8)
    normalised = (levels / 255 - 0.5) / 0.5
    for array in (normalised, levels / 255, levels):
        np.save("a.npy", array)
        ours = our_tensor("hf:net --data a.npy")
        torch.testing.assert_close(ours, torch.tensor(normalised[0]).float())


def test_float16_weights_are_computed_in_float32(net):
    net.half().save_pretrained("net")
    assert main(["export", "hf:net", "--data", "photos", "-o", "m.onnx"]) == 0


def test_a_config_without_architectures_keeps_its_head(net):
    edit("net/config.json", architectures=None)
    assert task("hf:net").model.classifier[1].weight.equal(net.classifier[1].weight)


def test_a_speech_model_asks_for_its_inputs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 1}
    config = transformers.Wav2Vec2Config(conv_dim=[8] * 7, intermediate_size=8, **sizes)
    transformers.Wav2Vec2ForCTC(config).save_pretrained("speech")
    transformers.Wav2Vec2FeatureExtractor().save_pretrained("speech")
    assert "takes input_values, and no pictures" in error_of("hf:speech", capsys)
    assert our_tensor("hf:speech --shape 4000").shape == (4000,)


@pytest.mark.parametrize(
    ("file", "changes", "words"),
    [
        ("config.json", None, ["config.json"]),
        pytest.param(
            "config.json",
            {"depths": "many"},
            ["config.json", "depths"],
            marks=fails_up_to("transformers", "4.57", "its error does not name the key"),
        ),
        ("preprocessor_config.json", None, ["preprocessor_config.json"]),
        ("preprocessor_config.json", {"image_std": [1, 2]}, ["_config.json", "'image_std'"]),
    ],
)
def test_a_broken_file_is_named(net, tmp_path, capsys, file, changes, words):
    if changes is None:
        (tmp_path / "net" / file).write_text("{", encoding="utf-8")
    else:
        edit(f"net/{file}", **changes)
    said = error_of("hf:net", capsys)
    assert [word for word in words if word not in said] == []


def test_a_random_head_is_refused(net, monkeypatch, capsys):
    create = timm.create_model
    monkeypatch.setattr(timm, "create_model", lambda name, pretrained, **rest: create(name, **rest))
    assert "its head would be random" in error_of("timm:test_resnet --classes 7", capsys)


def metadata(line):
    assert main(["export", *line.split(), "-o", "m.onnx"]) == 0
    return {entry.key: json.loads(entry.value) for entry in onnx.load("m.onnx").metadata_props}


@pytest.mark.slow
def test_a_wrapped_timm_model_takes_the_shape_that_is_asked_for(net):
    config = transformers.TimmWrapperConfig(architecture="test_resnet", num_labels=3)
    config.pretrained_cfg = timm.models.get_pretrained_cfg("test_resnet").to_dict()
    transformers.TimmWrapperForImageClassification(config).save_pretrained("wrapped")
    facts = metadata("hf:wrapped --data photos --shape 3,64,64")
    sides = onnx.load("m.onnx").graph.input[0].type.tensor_type.shape.dim
    assert facts["shape"] == [side.dim_value for side in sides[1:]] == [3, 64, 64]
    options = {key: facts[key] for key in ("mean", "std", "crop_mode", "interpolation")}
    rebuilt = timm.data.create_transform(64, crop_pct=facts["crop"], **options)(PHOTO)
    torch.testing.assert_close(our_tensor("hf:wrapped --data photos --shape 3,64,64"), rebuilt)


def test_a_cropping_that_does_not_rebuild_the_input_is_left_out(net):
    transformers.ViTImageProcessor(size={"height": 48, "width": 64}).save_pretrained("net")
    facts = task("hf:net --data photos").data.preparation
    assert (facts["crop_mode"], facts["crop"]) == ("squash", 1)
    padded = {"size": {"max_height": 64, "max_width": 64}, "pad_size": {"height": 64, "width": 64}}
    processor = transformers.DetrImageProcessor(**padded)
    processor.save_pretrained("net")
    torch.testing.assert_close(our_tensor("hf:net --data photos"), theirs(processor))
    assert not {"crop", "crop_mode"} & metadata("hf:net --data photos").keys()


@pytest.mark.parametrize("names", ["a,b,c", "a"])
def test_class_names_must_be_as_many_as_the_outputs(net, capsys, names):
    said = error_of(f"hf:net --class-names {names}", capsys)
    assert f"has {len(names.split(','))} names, but the model has 2 outputs" in said


def test_timms_names_may_be_a_dict(net, monkeypatch):
    model = timm.create_model("test_resnet", num_classes=2)
    model.pretrained_cfg |= {"label_names": {"1": "cat", "0": "dog"}, "num_classes": 2}
    monkeypatch.setattr(timm, "create_model", lambda *_, **__: model)
    assert task("timm:test_resnet").class_names == ["dog", "cat"]


@pytest.mark.parametrize("dtype", [str, bytes])
def test_labels_that_are_strings(net, capsys, dtype):
    images = np.arange(20, dtype=np.uint8).reshape(20, 1, 1, 1).repeat(3, 1) * np.ones((8, 8), "u1")
    words = ["cat", "dog"] * 10
    np.savez("a.npz", images=images, files=list(map(str, range(20))), y=np.array(words, dtype))
    test = task("hf:net --data a.npz").data.test
    assert test.labels.tolist() == [1 - int(image[0, 0, 0]) % 2 for image in test.images]
    torch.save(small_cnn().state_dict(), "own.pt")
    np.savez("b.npz", images=images[:, :1], y=np.array(list("jihgfedcba") * 2, dtype))
    own = "tests.helpers:small_cnn --weights own.pt --data"
    assert task(f"{own} b.npz").class_names == list("abcdefghij")
    np.savez("b.npz", images=images[:, :1], y=np.array(words, dtype))
    assert task(f"{own} b.npz").class_names is None  # two names for ten outputs
    np.savez("a.npz", images=images, y=np.array(words, object))
    assert "no Python objects" in error_of("hf:net --data a.npz", capsys)
