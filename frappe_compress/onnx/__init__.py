"""A model as an ONNX graph that is known to be right."""

from frappe_compress.onnx._axes import FreeAxes, resized
from frappe_compress.onnx._checked import CheckedGraph, checked_graph
from frappe_compress.onnx._graph import Graph, Node, attribute, read_by, set_attribute
from frappe_compress.onnx._portable import with_lowest_versions
from frappe_compress.onnx._products import Product, extended, products
from frappe_compress.onnx._session import Run, Session, batch_step, feed, has_onnx, require_onnx
from frappe_compress.onnx._stateless import check_stateless
from frappe_compress.onnx._trace import check_fits_a_file, export
from frappe_compress.onnx._values import values_in
