"""Fine-tuning, scoring, and the rank-accuracy curve.

Private: the public names are in ``frappe_compress``.
"""
