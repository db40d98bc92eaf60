"""The ``frappe-compress`` command."""
