"""The verdict on a fine-tuned model, by comparison with its teacher."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from torch import nn

from frappe_compress._settings import Settings
from frappe_compress._state import in_eval, plain_tensors, seeded
from frappe_compress.backends import File
from frappe_compress.blocks import CPBlock
from frappe_compress.core import Pool, Reader, outputs_on
from frappe_compress.evaluation import TorchModel, verdict
from frappe_compress.fidelity import Doubt, Fidelity
from frappe_compress.model import decided_outputs, named_layers
from frappe_compress.sampling import Source, sample_for_verdict


def is_compressed_from(model: nn.Module, teacher: nn.Module) -> bool:
    """Whether ``model`` has blocks, and ``teacher`` is the same network with fewer of them."""
    mine, theirs = named_layers(model), named_layers(teacher)
    if mine.keys() != theirs.keys():
        return False
    blocks = [name for name, layer in mine.items() if isinstance(layer, CPBlock)]
    return not all(isinstance(theirs[name], CPBlock) for name in blocks)


def against_teacher(
    model: nn.Module,
    teacher: nn.Module,
    reader: Reader,
    data: Any,
    passes: int,
    seed: int,
    file: File | None = None,
) -> Fidelity:
    """Compare the two on ``data``, over which training has made so many ``passes``.

    With a ``file`` of the model, that is compared in its place.
    """
    with seeded(seed), plain_tensors(), in_eval(model), in_eval(teacher):
        source = Source.of(teacher, Pool(reader, data))
        outputs = decided_outputs(model, lambda: outputs_on(teacher, source.example))
        samples = sample_for_verdict(teacher, source, Settings(seed=seed, outputs=outputs))
        if file is not None:
            samples = samples.for_files(teacher)
        if passes:
            cause = "training has seen these inputs; pass validation= to finetune for others"
            doubts = (*samples.judge.doubts, Doubt(cause, math.sqrt(1 + passes)))
            unlabelled = [replace(sample, target=None) for sample in samples.verdict]
            samples = replace(
                samples, verdict=unlabelled, judge=replace(samples.judge, doubts=doubts)
            )
        trained = replace(file, is_trained=True) if file else TorchModel(model, is_trained=True)
        fidelity = verdict(trained, TorchModel(teacher), samples)
    return replace(fidelity, held_out=not passes, used=None, available=None)
