"""What every command that builds a model starts from: the model, its data and its score."""

from __future__ import annotations

import logging
from argparse import Namespace
from contextlib import suppress
from typing import Any

import torch
from torch import nn

import frappe_compress as fc
from frappe_compress._checks import check_size
from frappe_compress._state import plain_tensors, seeded
from frappe_compress.cli._build import imported, open_model
from frappe_compress.cli._data import SEEN, Data, open_data
from frappe_compress.cli._labels import count_classes, names_fit
from frappe_compress.core import Batch, Pool, Reader, output_tensors
from frappe_compress.evaluation import Runnable, Scorer
from frappe_compress.model import profile

_log = logging.getLogger("frappe_compress")


class Task:
    """Built from the arguments, with errors before any slow work.

    Attributes
    ----------
    example
        A few inputs from the data, or without data noise of the given shape.
    scored
        Whether there is a test split to report a score on.
    """

    def __init__(self, args: Namespace) -> None:
        check_size(args.shape or (), "an input of that --shape")
        given_names = getattr(args, "class_names", None)
        self.reference = None
        if getattr(args, "reference", None):
            self.reference = open_model(Namespace(**vars(args) | {"weights": args.reference}))
        self.model = open_model(args)
        self.data = open_data(args, self.model)
        self.forward, self.metric = imported(args.forward), imported(args.metric)
        self.loss = imported(getattr(args, "loss", None))
        self.name = Scorer(self.metric).name
        self.scored = bool(self.data and self.data.test and (self.data.labelled or self.metric))
        origin = "--data" if self.data else "--shape's input"
        self._reader = Reader(self.model, self.forward, origin)
        self._seed = getattr(args, "seed", 0)
        with seeded(0):
            source = self.data.calibration if self.data else torch.randn(2, *args.shape)
            self.example = self._reader.first(source)[:16]
        profile(self.model, self.example[:2], self._reader.name)  # a wrong shape should fail now
        self.class_names = self._class_names(args, given_names)

    def _class_names(self, args: Namespace, given: list[list[str]] | None) -> list[str] | None:
        """The user's, or else the hub's or the data's if there is one for each output."""
        names = self.data.preparation.get("class_names") if self.data else None
        if getattr(args, "class_names", None):
            names = [", ".join(words) for words in args.class_names]
        if not names:
            return None
        count = None
        with suppress(TypeError):  # its outputs may be no floats
            count = count_classes(output_tensors(self._reader.try_out(self.example[:2])))
        if given and not names_fit(names, count):
            raise ValueError(
                f"--class-names has {len(names)} names, but the model has {count} outputs"
            )
        return names if names_fit(names, count) else None

    def first_score(self) -> float | None:
        """The model's score on the test split, if it has one.

        Take it before the work, since it shows whether the labels and the test images can be used.
        """
        if not self.scored:
            return None
        if self.reference is not None:
            _log.info("scoring the reference on the test split")
            return self.score(self.reference)
        _log.info("scoring the model as given on the test split")
        return self.score(self.model)

    @property
    def test_caveat(self) -> str:
        """What must follow a test score that is from a part of the training data."""
        if self.data is None or not self.data.test_from_train:
            return ""
        return f" ({SEEN})"

    def require(self, option: str, labels: bool = False) -> Data:
        if self.data is None or (labels and not self.data.labelled):
            needed = "--data with labels" if labels else "--data"
            raise ValueError(f"{option} needs {needed}")
        return self.data

    def calibration(self, most: int | None = None, to_train: bool = False) -> Any:
        """The training inputs, or if they are more than ``most``, a draw of that many."""
        if self.data is None:
            return None
        source = self.data.calibration
        from_files = hasattr(source, "dataset")
        count = len(source.dataset if from_files else source.images)
        if most is None or count <= most:
            return self.data.train if to_train else source
        if from_files:  # images are read only when they are needed
            rows = torch.randperm(count, generator=torch.Generator().manual_seed(0))
            return torch.utils.data.Subset(source.dataset, rows[:most].tolist())
        with seeded(self._seed), plain_tensors():
            return Batch.join(list(Pool(self._reader, source).draw(most, self._seed)))

    def example_for(self, rule: Any, batch_size: int) -> Batch | None:
        """The ``example_input`` of ``compress``."""
        example = self.example.repeated(batch_size)
        if self.data is not None:
            return example
        if isinstance(rule, int) or self.forward:
            return None
        # Zeros tell compress the input size, and make it guess the scale.
        return example.map(torch.zeros_like)

    def score(self, model: nn.Module | Runnable, data: Any = None) -> float:
        """The score on ``data``, or by default on the test split."""
        data = data or self.require("a score").test
        if isinstance(model, nn.Module):
            return fc.evaluate(model, data, metric=self.metric, forward=self.forward)
        with seeded(0), torch.no_grad():
            reader = Reader(self.model, self.forward, "data")
            return Scorer(self.metric).score_of(model, data, reader)

    def show(self, score: float) -> str:
        return f"{score:.2f}%" if self.metric is None else f"{score:.4g}"
