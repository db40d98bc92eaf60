"""Rank rules: each maps the selected layers to ranks."""
