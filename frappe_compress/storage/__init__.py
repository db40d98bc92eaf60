"""Saving, loading, exporting, and readers of users' files.

Private: the public names are in ``frappe_compress``.
"""
