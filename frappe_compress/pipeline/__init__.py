"""The calls that assemble the stages: ``compress``, ``fastest`` and ``export_onnx``."""

from frappe_compress.pipeline._advice import FAR
from frappe_compress.pipeline._compress import (
    DEFAULT_RULE,
    compress,
    eval_context,
    inputs_for,
    open_job,
    run_stages,
)
from frappe_compress.pipeline._export import export_onnx, make_file
from frappe_compress.pipeline._fastest import Options, Outcome, fastest, find_fastest
from frappe_compress.pipeline._result import Result
from frappe_compress.pipeline._training import train_within_drop
