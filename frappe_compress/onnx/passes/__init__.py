"""Exact rewrites of a graph, for speed."""

from frappe_compress.onnx.passes._halves import lines_as_halves
from frappe_compress.onnx.passes._rewrite import filled, rewrite, simplify, widen_thin_layers
from frappe_compress.onnx.passes._rows import lines_as_rows
from frappe_compress.onnx.passes._thin import pixels_as_channels
from frappe_compress.onnx.passes._transposed import shuffle_transposed
from frappe_compress.onnx.passes._volumes import volumes_as_slices
