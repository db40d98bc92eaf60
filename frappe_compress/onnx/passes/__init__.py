"""Exact rewrites of a graph, for speed."""

from frappe_compress.onnx.passes._rewrite import filled, rewrite, simplify
from frappe_compress.onnx.passes._rows import lines_as_rows
from frappe_compress.onnx.passes._stem import widen_stem
from frappe_compress.onnx.passes._transposed import shuffle_transposed
from frappe_compress.onnx.passes._volumes import volumes_as_slices
