"""Short scripts that read like a user's. Run one with ``python -m recipes.<name>``."""
