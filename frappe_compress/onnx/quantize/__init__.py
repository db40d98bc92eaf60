"""A float graph in int8."""

from frappe_compress.onnx.quantize._int8 import Quantiser
from frappe_compress.onnx.quantize._mixed import Stretches
