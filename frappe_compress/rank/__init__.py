"""Tensor to rank.

Private: the public names are in ``frappe_compress``.
"""
