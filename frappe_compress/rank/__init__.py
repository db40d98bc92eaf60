"""Tensor to rank."""

from frappe_compress.rank._baselines import BASELINES, baseline_rank
from frappe_compress.rank._estimate import METHODS, RankEstimate, RankWarning, estimate_rank
