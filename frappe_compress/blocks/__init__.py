"""CP factors to modules and back, and what each costs.

Private: the public names are in ``frappe_compress``.
"""
