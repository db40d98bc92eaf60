"""The verdict on a fine-tuned model, by comparison with its teacher."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

from torch import nn

from frappe_compress._settings import Settings
from frappe_compress._state import in_eval, plain_tensors, seeded
from frappe_compress.blocks._block import CPBlock
from frappe_compress.data._draw import Pool
from frappe_compress.data._logits import answer_on
from frappe_compress.data._outputs import outputs_on
from frappe_compress.data._reader import Reader
from frappe_compress.model._names import named_layers
from frappe_compress.model._notes import decided_outputs
from frappe_compress.objective._compare import Run
from frappe_compress.objective._doubts import Doubt
from frappe_compress.objective._fidelity import Fidelity
from frappe_compress.runtime._file import File
from frappe_compress.sampling._samples import sample_for_verdict
from frappe_compress.sampling._source import Source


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
        outputs = decided_outputs(model, outputs_on(teacher, source.example))
        samples = sample_for_verdict(teacher, source, Settings(seed=seed, outputs=outputs))
        answer: Run = partial(answer_on, model)
        if file is not None:
            samples = samples.for_files(teacher)
            answer = file.answer
        judge = samples.judge
        batches = samples.batches(samples.verdict, "streamed")
        if passes:
            batches = (replace(batch, target=None) for batch in batches)  # it has learnt those
            cause = "training has seen these inputs; pass validation= to finetune for others"
            judge = replace(judge, doubts=(*judge.doubts, Doubt(cause, math.sqrt(1 + passes))))
        runs = ((batch, answer(batch), answer_on(teacher, batch)) for batch in batches)
        verdict = judge.compare(runs)
    return replace(verdict, held_out=not passes)
