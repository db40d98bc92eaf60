"""The score of some layers at each of several ranks."""

from frappe_compress.sweeps._curve import Curve
from frappe_compress.sweeps._sweep import sweep
