"""Batches of a user's data in any layout, and the tensors in what a model returns."""

from frappe_compress.core._batch import Batch, Forward
from frappe_compress.core._draw import (
    BySample,
    Drawn,
    Pool,
    batch_indices,
    fetch,
    take,
    with_sampler,
)
from frappe_compress.core._layouts import TARGET_KEYS
from frappe_compress.core._logits import (
    SOFTMAX,
    answer_on,
    ends_in_activation,
    from_values,
    is_distribution,
    undo_sigmoids,
    watch_logits,
    whole_sigmoids,
)
from frappe_compress.core._outputs import (
    Answer,
    all_tensors,
    comparable,
    explained,
    output_tensors,
    outputs_on,
)
from frappe_compress.core._reader import BATCH, Reader, batch_size, repeatable
from frappe_compress.core._tree import ARRAY, leaves, map_leaves, map_tensors, take_rows
