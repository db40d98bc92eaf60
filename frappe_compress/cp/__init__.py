"""Tensor and rank to CP factors. Private: the public names are in ``frappe_compress``."""

from frappe_compress.cp._algebra import (
    Factors,
    balance,
    cholesky,
    khatri_rao,
    rebuild,
    solve,
    truncated_svd,
)
from frappe_compress.cp._als import als, random_factors, update_modes
from frappe_compress.cp._decompose import decompose, fit, form_shape
from frappe_compress.cp._regression import ROUNDING, regress
from frappe_compress.cp._sampled import regress_on_samples
from frappe_compress.cp._tensorly import from_tensorly, to_tensorly
from frappe_compress.cp._whitening import Whitening, damped, mode_covariances, multiply_modes
