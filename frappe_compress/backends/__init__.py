"""Where a model runs: its targets, its files, and the benchmark that times them."""

from frappe_compress.backends._benchmark import (
    RUNTIMES,
    TARGETS,
    at_usual_speed,
    compare,
    environment,
    runtime_named,
    target_named,
    time_layer,
)
from frappe_compress.backends._clock import Timer, layer_times
from frappe_compress.backends._exporter import HARMLESS_OPS, ROUNDING_SAMPLES, Coverage, Exporter
from frappe_compress.backends._file import File, as_properties
from frappe_compress.backends._fingerprint import code_of, describe
from frappe_compress.backends._heap import in_slower_state
from frappe_compress.backends._onnxruntime import OnnxRuntime
from frappe_compress.backends._runtime import Runtime
from frappe_compress.backends._target import (
    FLOAT,
    INT8,
    PRECISIONS,
    Around,
    Target,
    Torch,
    device_of,
)
