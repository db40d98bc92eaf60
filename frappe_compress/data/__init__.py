"""Data for the recipes and the command line."""

from frappe_compress.data._batches import Batches
from frappe_compress.data._cifar import DataUnavailableError, cifar10

__all__ = ["Batches", "DataUnavailableError", "cifar10"]
