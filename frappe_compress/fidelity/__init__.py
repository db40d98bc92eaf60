"""What a model's outputs are, and how closely another model's follow them."""

from frappe_compress.fidelity._compare import Judge, Reference
from frappe_compress.fidelity._doubts import WITHHELD, Doubt
from frappe_compress.fidelity._drop import RARE_INPUT_MARGIN_POINTS, as_class_scores
from frappe_compress.fidelity._emphasis import Emphasis, is_off
from frappe_compress.fidelity._fidelity import HARMLESS, LARGE_DROP, Fidelity
from frappe_compress.fidelity._meaning import EVIDENCE, MANY, Meaning, decide, is_row
