"""Files are laid out for speed, and still compute what torch does."""

import onnx
import pytest
import torch
from torch import nn

import frappe_compress as fc
from frappe_compress.backends import PRECISIONS, OnnxRuntime
from frappe_compress.core._batch import Batch
from frappe_compress.onnx._graph import Graph, attribute
from frappe_compress.onnx._products import products
from frappe_compress.onnx._session import Session
from frappe_compress.onnx._trace import export


@pytest.fixture(autouse=True)
def only_the_passes_that_always_pay(monkeypatch):
    monkeypatch.setattr(OnnxRuntime, "optional_passes", lambda runtime: ())


def rewritten(model, inputs):
    """The graphs for float and for int8, once both are known to give the model's outputs."""
    batch = Batch((inputs,), len(inputs))
    graph = Graph(export(model.eval(), batch))
    graphs = [OnnxRuntime(precision).lay_out(graph, batch) for precision in PRECISIONS]
    for each in graphs:
        onnx.checker.check_model(each.to_proto(), full_check=True)
        torch.testing.assert_close(
            Session(each.to_proto())(inputs), model(inputs), rtol=1e-4, atol=1e-4
        )
    return graphs


def kinds(graph):
    return [node.op_type for node in graph.nodes]


def test_a_global_pooling_with_the_channels_last_needs_no_gather():
    model = nn.Sequential(nn.Conv2d(3, 8, 3), nn.AdaptiveAvgPool2d(1), nn.Flatten())
    graphs = rewritten(model.to(memory_format=torch.channels_last), torch.randn(2, 3, 6, 6))
    assert "Gather" not in kinds(graphs[0])


def test_a_layout_that_only_onnxruntime_accepts_is_refused(tmp_path, monkeypatch):
    def unsorted(runtime, graph, batch):
        graph = graph.copy()
        proto = graph.to_proto()
        proto.graph.node.reverse()
        graph.to_proto = lambda: proto
        return graph

    monkeypatch.setattr(OnnxRuntime, "lay_out", unsorted)
    model = nn.Sequential(nn.Conv2d(3, 4, 3), nn.ReLU())
    with pytest.raises(ValueError, match="topologically sorted"):
        fc.export_onnx(model, torch.randn(1, 3, 6, 6), tmp_path / "m.onnx")
    assert not list(tmp_path.iterdir())


def norm(channels):
    layer = nn.BatchNorm2d(channels)
    for value in (layer.weight, layer.bias, layer.running_mean):
        value.data.normal_()
    layer.running_var.uniform_(0.5, 2)
    return layer


def test_a_padded_column_becomes_a_row_that_the_blocks_kernel_pads():
    model = nn.Sequential(
        *(nn.ZeroPad2d((0, 0, 3, 4)), nn.Conv2d(4, 24, (8, 1), (2, 1)), nn.ReLU(), norm(24)),
        *(nn.MaxPool2d((2, 1)), nn.Conv2d(24, 3, (3, 1), padding=(2, 0), dilation=(2, 1))),
    )
    fc.compress(model, "1", rank=6)
    for graph, rank in zip(rewritten(model, torch.randn(3, 4, 32, 1)), (8, 16), strict=True):
        first, kernel, *_ = products(graph)
        assert not any(first.pads) and kernel.pads == [0, 3, 0, 4]
        assert kernel.weight.shape == (rank, 1, 1, 8)
        assert kinds(graph).count("Transpose") == 2
        assert not {"Pad", "BatchNormalization"} & set(kinds(graph))


def test_padding_stays_where_moving_it_would_change_the_result():
    model = nn.Sequential(
        *(nn.ZeroPad2d(1), nn.Conv2d(4, 4, 1), nn.Conv2d(4, 4, 3)),
        *(nn.ConstantPad2d(1, 2.0), nn.Conv2d(4, 4, 3), nn.ReflectionPad2d(1), nn.Conv2d(4, 4, 3)),
        *(nn.ZeroPad2d((0, 0, -1, 1)), nn.Conv2d(4, 4, 3, padding=1)),
    )
    graph, _ = rewritten(model, torch.randn(2, 4, 6, 6))
    assert kinds(graph).count("Pad") == 3 and products(graph)[0].pads == [1, 1, 1, 1]


def test_prelus_of_any_slope():
    layers = [nn.Conv2d(3, 4, 3), nn.PReLU(4), nn.PReLU(4), nn.PReLU(1, -0.3)]
    layers[1].weight.data = torch.tensor([-0.5, 0.0, 0.3, 1.0])
    layers[2].weight.data = torch.tensor([1.7, 0.2, -2.0, 1.0])
    for graph in rewritten(nn.Sequential(*layers), torch.randn(2, 3, 6, 6)):
        assert "PRelu" not in kinds(graph)


def test_a_block_narrows_a_map_before_it_is_enlarged_and_few_outputs_are_filled_up():
    model = nn.Sequential(
        *(nn.Upsample(scale_factor=2), nn.Conv2d(32, 32, 3, padding=1), nn.ReLU()),
        *(nn.Conv2d(32, 3, 3), nn.ReLU(), nn.AdaptiveAvgPool2d(1)),
    )
    fc.compress(model, "1", rank=10)
    in_float, in_int8 = rewritten(model, torch.randn(2, 32, 5, 5))
    assert kinds(in_float)[:2] == ["Conv", "Resize"] and kinds(in_float)[-1] == "GlobalAveragePool"
    assert [len(conv.weight) for conv in products(in_float)] == [12, 12, 32, 3]
    assert [len(conv.weight) for conv in products(in_int8)] == [16, 16, 32, 16]
    assert attribute(products(in_int8)[1].node, "group") == 16


class Tapped(nn.Module):
    """Every value is read twice, so none of them may change."""

    def __init__(self):
        super().__init__()
        self.layers = nn.ModuleList(
            [
                nn.ZeroPad2d((0, 0, 1, 1)),
                nn.Conv2d(16, 6, 1, padding=(1, 0), bias=False),
                nn.Conv2d(6, 6, (3, 1), groups=6),
                nn.Upsample(scale_factor=2),
                nn.Conv2d(6, 2, 1),
            ]
        )

    def forward(self, x):
        return [x := layer(x) for layer in self.layers]


@pytest.mark.filterwarnings("error")
def test_values_that_are_read_twice_keep_their_shapes():
    for graph in rewritten(Tapped(), torch.randn(2, 16, 7, 1)):
        assert [len(conv.weight) for conv in products(graph)] == [6, 6, 2]


@pytest.mark.parametrize(
    ("conv", "size", "added"),
    [
        ((3, 8, 7, 2, 3), (12, 10), "SpaceToDepth"),
        ((3, 8, (6, 3), 2, (2, 0)), (12, 10), "SpaceToDepth"),
        ((1, 8, (2, 5), 2, (1, 2)), (8, 8), "SpaceToDepth"),
        ((3, 8, 3, 2, 1), (12, 9), "Pad"),
        ((3, 8, 3, 2, 2, 2), (12, 10), "Pad"),
        ((1, 8, 3, 1, 1), (8, 8), None),
    ],
)
@pytest.mark.slow
def test_an_int8_stem_gets_its_channels_by_fours(conv, size, added):
    plain, wide = rewritten(nn.Sequential(nn.Conv2d(*conv)), torch.randn(2, conv[0], *size))
    assert kinds(plain) == ["Conv"]
    assert kinds(wide) == ([added, "Conv"] if added else ["Conv"])
    assert added is None or products(wide)[0].weight.shape[1] % 4 == 0
