"""Saving and loading models, and reading arrays."""

from frappe_compress.storage._arrays import read_arrays, read_texts
from frappe_compress.storage._format import checksum, for_checkpoint, from_checkpoint
from frappe_compress.storage._load import layers_for, load
from frappe_compress.storage._save import save
from frappe_compress.storage._weights import read_weights
