"""A ``!`` in ``layer`` leaves layers out."""

import pytest

import frappe_compress as fc
from frappe_compress.lightning import FrappeCompression
from tests.helpers import digits, ranks, small_cnn
from tests.lightning_parts import classifier, loader, trainer


@pytest.mark.parametrize(
    ("layer", "rank", "expected"),
    [
        ("!features.0", 2, {"features.2", "features.5"}),
        (["*", "!features"], 2, {"head"}),
        (["!*.[05]", "features.*"], 2, {"features.2"}),
        ("!features.5", {"features.[25]": 2}, {"features.2"}),
        ("!features.2", fc.Budget(params=0.9), {"features.5"}),
    ],
)
@pytest.mark.filterwarnings("ignore:compress got no inputs")
def test_compress(layer, rank, expected):
    assert ranks(fc.compress(small_cnn(), layer, rank=rank)).keys() == expected


def test_the_summary_gives_the_reason():
    model = fc.compress(small_cnn(), "!features.2", rank=2)
    notes = {row.name: row.note for row in fc.summary(model, digits()[0][0][:2]).layers}
    assert notes["features.2"] == "layer= leaves it out"


@pytest.mark.parametrize(
    ("layer", "words"), [("!featuers.2", "matches no layer"), ("!features", "leaves it out")]
)
def test_a_wrong_name_or_nothing_left_is_an_error(layer, words):
    with pytest.raises(ValueError, match=words):
        fc.compress(small_cnn(), layer, rank=2)


def test_sweep(trained):
    curve = fc.sweep(trained, ["!features.0", "!features.2"], [2], digits()[1], progress=False)
    assert curve.layers == ["features.5"]


@pytest.mark.parametrize("prefix", ["", "net."])
def test_the_callback(tmp_path, prefix):
    module = classifier()()
    compression = FrappeCompression(f"!{prefix}features.[02]", rank=2)
    trainer(tmp_path, compression, max_epochs=1).fit(module, loader())
    assert ranks(module) == {"net.features.5": 2}
