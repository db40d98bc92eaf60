"""The Lightning callback."""

from frappe_compress.lightning._callback import FrappeCompression

__all__ = ["FrappeCompression"]
