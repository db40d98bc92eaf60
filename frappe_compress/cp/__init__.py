"""Tensor and rank to CP factors. Private: the public names are in ``frappe_compress``."""
