"""What a call needs that both trains and keeps a limit: data apart from the inputs that judge."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

from torch import nn

from frappe_compress._settings import VALUES, Settings
from frappe_compress.backends import device_of
from frappe_compress.core import Pool, Reader, outputs_on
from frappe_compress.evaluation import MOST_COMPARED, TorchModel, verdict
from frappe_compress.fidelity import RARE_INPUT_MARGIN_POINTS, is_row
from frappe_compress.model import LayerSpec, set_fidelity
from frappe_compress.pipeline._compress import commit_swap, eval_context, inputs_for, open_job
from frappe_compress.sampling import CONFIRMING, Given, Samples, Source, TrainingSet, indexed
from frappe_compress.search import Distiller, Job, choose_ranks
from frappe_compress.search.goals import Tolerance

_FEWEST_TO_TRAIN = 8


def _reader(model: nn.Module, given: Given) -> Reader:
    example = given.example_input
    if example is not None:
        example = Reader(model, given.forward, "example_input").example(example)
    return Reader(model, given.forward, "calibration", example=example)


def for_training(model: nn.Module, given: Given) -> Given:
    return replace(given, calibration=indexed(_reader(model, given), given.calibration))


def check_enough_to_train(
    model: nn.Module, source: Source, limit: Tolerance, settings: Settings
) -> None:
    assert isinstance(source.origin, Pool)
    count, needed, reason = source.origin.size or 0, 2 * _FEWEST_TO_TRAIN, ""
    has_classes = settings.outputs != VALUES and is_row(outputs_on(model, source.example)[0])
    if has_classes and limit.drop and limit.data is None and limit.metric is None:
        needed = max(needed, math.ceil(RARE_INPUT_MARGIN_POINTS / limit.drop / CONFIRMING))
        reason = f" at drop={limit.drop:g}"
    if count < needed:
        raise ValueError(
            f"calibration has {count} inputs, which are too few to train on and to judge with: "
            f"at least {needed} are needed{reason}. Give more, or leave out epochs"
        )


def training_set(job: Job, given: Given, limit: Tolerance) -> TrainingSet:
    assert job.samples is not None
    own: Any = ()
    if limit.data is not None:
        with suppress(Exception):  # only the user's metric may be able to read it
            own = Pool(Reader(job.model, job.forward, "data"), limit.data).draw(
                MOST_COMPARED, job.seed
            )
    reader, progress = _reader(job.model, given), job.settings.progress
    data = TrainingSet.of(reader, given.calibration, job.samples, own, progress)
    if data.size < _FEWEST_TO_TRAIN:
        raise ValueError(
            f"only {data.size} calibration inputs are neither among those that judge, nor nearly "
            f"copies of them; at least {_FEWEST_TO_TRAIN} are needed to train on. Give more varied "
            "ones, and keep data apart from calibration"
        )
    return data


def train_within_drop(
    model: nn.Module,
    layer: LayerSpec,
    limit: Tolerance,
    given: Given,
    settings: Settings,
    epochs: int,
    loss: Any,
) -> Samples:
    """``compress`` with a ``Tolerance``, and then train. The new weights must keep it too."""
    settings = replace(settings, trains=True)
    with eval_context(model, settings.seed) as inner:
        given = for_training(inner, given)
        inputs = inputs_for(inner, limit._needs, given)
        assert inputs.source is not None
        check_enough_to_train(inner, inputs.source, limit, settings)
        with open_job(inner, layer, limit, inputs, settings) as job:
            assert job.samples is not None
            data = training_set(job, given, limit)
            ranks = choose_ranks(job, limit)
            distiller = Distiller(job, inner, data, epochs, device_of(inner), loss)
            blocks, student = job.blocks(ranks), distiller.fitted(ranks)
            kept = False
            with suppress(FloatingPointError):
                distiller.train(student)
                trained = TorchModel(student.to(device_of(inner)), is_trained=True)
                evaluator = limit._evaluator(job, TorchModel(inner), job.samples)
                bounds = evaluator.loss(trained).bound, evaluator.confirm(trained).bound
                kept = max(bounds) <= limit.drop
        final = trained if kept else TorchModel(inner, blocks)
        fidelity = verdict(final, TorchModel(inner), job.samples)
    commit_swap(inner, blocks, job.skipped, None, None)
    if kept:
        inner.load_state_dict(student.state_dict())
    else:
        settings.progress.say(
            "The trained model may lose too much, so it is kept as it was fitted."
        )
    set_fidelity(inner, fidelity)
    return job.samples
