"""Fine-tuning."""

from frappe_compress.training._finetune import finetune
from frappe_compress.training._objective import Loss
from frappe_compress.training._verdict import against_teacher
