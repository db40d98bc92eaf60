"""Exact rewrites of a graph, for speed."""

from frappe_compress.onnx.passes._rewrite import filled, rewrite
