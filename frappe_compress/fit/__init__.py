"""Fitting blocks to what layers compute."""

from frappe_compress.fit._sequential import fit
