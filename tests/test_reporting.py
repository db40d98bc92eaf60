import copy
import csv
import io
import json
from collections import OrderedDict
from dataclasses import replace
from html.parser import HTMLParser

import pytest
import torch
from torch import nn

import frappe_compress as fc
from frappe_compress.sweeps._curve import Point
from tests.helpers import macs, params, planted, unchanged

CURVE = fc.Curve(
    ["$a_{$"], 90.0, 9, 9, 1.0, [Point(2, 1, 1, 50.0, 80.0), Point(8, 2, 2, 89.5, 90.0)]
)


def test_totals_equal_torchs_counts(trained):
    inputs = torch.randn(5, 1, 8, 8)
    model = fc.compress(
        copy.deepcopy(trained), rank={"features.2": 4, "features.5": 6}, calibration=inputs
    )
    with unchanged(model.train()):
        table = fc.summary(model, inputs)
    total = json.loads(table.to_json())["total"]
    assert (total["params"], total["macs"]) == (params(model), macs(model, inputs[:1]))
    assert (total["dense_params"], total["dense_macs"]) == (
        params(trained),
        macs(trained, inputs[:1]),
    )
    assert [row.rank for row in table.layers] == [None, 4, 6, None]
    assert sum(row.macs for row in table.layers) == total["macs"]
    assert "2,304 -> 164" in str(table)


def test_latency_is_measured_at_the_given_batch_and_stated_plainly(trained):
    sizes = set()
    fc.compress(trained, rank=4).register_forward_pre_hook(lambda m, args: sizes.add(len(args[0])))
    table = fc.summary(trained, torch.randn(2, 1, 8, 8), batch_size=7)
    assert sizes == {1, 7}
    assert all(row.ms > 0 and row.dense_ms > 0 for row in (*table.layers, table.total))
    for ms, words in ((2.0, "2.00x SLOWER"), (0.25, "4.00x faster")):
        assert words in str(replace(table, total=replace(table.total, dense_ms=1.0, ms=ms)))


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text, self.links = [], [], []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text.append(data)


@pytest.mark.parametrize("name", ["<script>&amp;", "a,b", "=1+1"])
def test_names_stay_text_and_the_report_is_self_contained(name, tmp_path):
    model = fc.compress(nn.Sequential(OrderedDict({name: nn.Conv2d(8, 8, 3)})), name, rank=2)
    table, estimate = (
        fc.summary(model, torch.ones(1, 8, 5, 5)),
        fc.estimate_rank(planted((16, 16, 3, 3), 4)),
    )
    cell = list(csv.reader(io.StringIO(table.to_csv())))[1][0]
    assert cell == ("'=1+1" if name == "=1+1" else name)
    fc.report(table, tmp_path / "r.html", accuracy=(90, 89.5), curve=CURVE, estimate=estimate)
    page = Page((tmp_path / "r.html").read_text(encoding="utf-8"))
    assert {name, "-0.50 points"} <= set(page.text)
    assert "script" not in page.tags
    assert [link[:22] for link in page.links] == ["data:image/png;base64,"] * 2


def test_the_plot_marks_the_knee_and_the_picks(tmp_path):
    figure = fc.plot_sweep(CURVE, tmp_path / "c.png", picks={"FRAPPE": 5})
    lines = {line.get_label(): list(line.get_xdata()) for line in figure.axes[0].lines}
    assert (lines["knee: 8"], lines["FRAPPE: 5"], lines["fine-tuned"]) == ([8], [5, 5], [2, 8])
    assert (tmp_path / "c.png").read_bytes().startswith(b"\x89PNG")
