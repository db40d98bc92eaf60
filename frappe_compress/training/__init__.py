"""Fine-tuning and sweeps."""

from frappe_compress.training._curve import Curve
from frappe_compress.training._finetune import finetune
from frappe_compress.training._sweep import sweep
from frappe_compress.training._verdict import against_teacher
