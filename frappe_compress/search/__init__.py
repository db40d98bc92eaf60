"""The search for the fastest file within a loss. Private: the name is in ``frappe_compress``."""
