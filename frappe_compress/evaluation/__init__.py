"""What a torch model or a file loses against the dense model."""

from frappe_compress.evaluation._evaluate import evaluate
from frappe_compress.evaluation._evaluator import (
    MOST_COMPARED,
    Evaluator,
    Loss,
    draw_own,
    evaluator_for,
)
from frappe_compress.evaluation._runnable import Runnable, TorchModel, shuffled
from frappe_compress.evaluation._scores import Metric, Scorer, check_metric, no_labels
from frappe_compress.evaluation._tasks import (
    BINARY,
    IGNORED,
    MULTICLASS,
    REGRESSION,
    class_numbers,
    is_void,
    mismatch,
    task_of,
    upsampled,
)
from frappe_compress.evaluation._verdict import reference_on, verdict
