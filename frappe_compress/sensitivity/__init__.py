"""How much each layer's errors matter, and its estimated loss at every rank."""

from frappe_compress.sensitivity._losses import Losses
from frappe_compress.sensitivity._sensitivity import (
    WIDEST,
    Importances,
    Measured,
    Sensitivity,
    measure,
)
