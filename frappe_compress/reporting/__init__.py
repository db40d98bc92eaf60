"""Tables, plots and HTML.

Private: the public names are in ``frappe_compress``.
"""
