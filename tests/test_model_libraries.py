"""Other libraries' models, built offline from their configs at small sizes."""

import copy
import os

import pytest
import torch
from torch import nn
from torchvision.models import detection, segmentation
from torchvision.models.detection.anchor_utils import AnchorGenerator

import frappe_compress as fc
from tests.helpers import assert_same_weights, macs, ranks, relative

os.environ["HF_HUB_OFFLINE"] = "1"
pytestmark = pytest.mark.filterwarnings("ignore:the compressed model is far")


@pytest.mark.parametrize("kind", ["two stages", "one stage"])
@pytest.mark.slow
def test_a_detector_takes_lists_of_images_of_different_sizes(kind):
    backbone = nn.Sequential(
        nn.Conv2d(3, 16, 3, 2, 1), nn.ReLU(), nn.Conv2d(16, 32, 3, 2, 1), nn.ReLU()
    )
    backbone.out_channels = 32
    anchors, sizes = AnchorGenerator(((16,),), ((1.0,),)), {"min_size": 32, "max_size": 64}
    if kind == "two stages":
        dense = detection.FasterRCNN(
            backbone, 3, rpn_anchor_generator=anchors, rpn_post_nms_top_n_test=8, **sizes
        )
    else:
        dense = detection.FCOS(backbone, 3, anchor_generator=anchors, score_thresh=0.01, **sizes)
    images = [torch.rand(3, 32 + 4 * (n % 3), 48 - 4 * (n % 2)) for n in range(12)]
    target = {"boxes": torch.tensor([[2.0, 2, 20, 20]]), "labels": torch.tensor([1])}
    loader = torch.utils.data.DataLoader(
        [(image, target) for image in images],
        4,
        collate_fn=lambda samples: tuple(zip(*samples, strict=True)),
    )
    for calibration in (loader, [images[:6], images[6:]], images):
        small = fc.compress(
            copy.deepcopy(dense.eval()), "backbone.2", rank=48, calibration=calibration
        )
        batch = dense.transform(images)[0].tensors
        assert relative(small.backbone(batch), dense.backbone(batch)) < 0.35
        assert 0 < fc.summary(small, images[:2]).fidelity.error < 35
    assert len(small(images[:3])) == 3

    def losses(model, batch):
        return model(*batch)

    before = copy.deepcopy(small.backbone[2])
    fc.finetune(small, loader, forward=losses, loss=lambda parts, _: sum(parts.values()), lr=1e-4)
    assert not torch.equal(before[0].weight, small.backbone[2][0].weight)


def test_a_torchvision_segmenter():
    model = segmentation.lraspp_mobilenet_v3_large(num_classes=4, weights_backbone=None).eval()
    inputs = torch.randn(4, 3, 32, 32)
    with torch.no_grad():
        masks = model(inputs)["out"].argmax(1)
    masks[:, :5] = 255
    assert fc.evaluate(model, (inputs, masks)) == 100
    assert ranks(fc.compress(model, "classifier.cbr.0", rank=8, calibration=(inputs, masks)))


@pytest.mark.parametrize(
    ("name", "layer"), [("tf_efficientnetv2_b0", "blocks.1.*"), ("nf_resnet26", "stages.0.*")]
)
@pytest.mark.slow
def test_timm(name, layer):
    import timm

    dense, inputs = timm.create_model(name, num_classes=5).eval(), torch.randn(4, 3, 33, 32)
    small = fc.compress(copy.deepcopy(dense), layer, rank=fc.Budget(macs=0.95), calibration=inputs)
    assert 0.92 < macs(small, inputs) / macs(dense, inputs) <= 0.95
    assert not [row.name for row in fc.summary(small, inputs).layers if "own forward" in row.note]


@pytest.mark.parametrize("name", ["ResNet", "ConvNext"])
def test_transformers_and_its_saved_folder(name, tmp_path):
    import transformers

    sizes = {"embedding_size": 16, "layer_type": "basic"} if name == "ResNet" else {"num_stages": 2}
    config = getattr(transformers, f"{name}Config")(
        hidden_sizes=[16, 32], depths=[1, 1], num_labels=3, **sizes
    )
    kind = getattr(transformers, f"{name}ForImageClassification")
    model = kind(config).eval()
    batch = transformers.BatchFeature(
        {"pixel_values": torch.randn(16, 3, 32, 32), "labels": torch.arange(16) % 3}
    )
    fc.compress(model, "*", rank=fc.Budget(macs=0.7), calibration=[batch])
    fc.finetune(model, [batch])
    model.save_pretrained(tmp_path)
    loaded = fc.load(kind(config).eval(), tmp_path)
    assert ranks(loaded) == ranks(model) != {}
    assert torch.equal(*(m(batch["pixel_values"]).logits for m in (loaded, model)))


def segformer(lib):
    sizes = {"depths": [1], "sr_ratios": [2], "hidden_sizes": [16], "num_attention_heads": [1]}
    config = lib.SegformerConfig(num_encoder_blocks=1, decoder_hidden_size=16, **sizes)
    return lib.SegformerForSemanticSegmentation(config)


def detr(lib):
    backbone = lib.ResNetConfig(embedding_size=8, hidden_sizes=[8, 16], depths=[1, 1])
    sizes = {"encoder_layers": 1, "decoder_layers": 1, "encoder_ffn_dim": 8, "decoder_ffn_dim": 8}
    own = {"backbone": None, "use_timm_backbone": False, "use_pretrained_backbone": False}
    config = lib.DetrConfig(backbone_config=backbone, d_model=16, **sizes, **own)
    return lib.DetrForObjectDetection(config)


def whisper(lib):
    sizes = {"encoder_layers": 1, "decoder_layers": 1, "encoder_ffn_dim": 8, "decoder_ffn_dim": 8}
    return lib.WhisperForConditionalGeneration(lib.WhisperConfig(d_model=12, **sizes))


@pytest.mark.parametrize("build", [segformer, detr, whisper])
@pytest.mark.parametrize("compressed", [False, True])
def test_a_folder_whose_keys_are_renamed_or_tied(build, compressed, tmp_path):
    import transformers

    model = build(transformers)
    (fc.compress(model, rank=2) if compressed else model).save_pretrained(tmp_path)
    assert_same_weights(fc.load(build(transformers), tmp_path), model)
