"""Modules made of CP factors. Private: the public names are in ``frappe_compress``."""
