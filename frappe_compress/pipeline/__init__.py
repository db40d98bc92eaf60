"""Layer selection, calibration, rank rules and compress.

Private: the public names are in ``frappe_compress``.
"""
