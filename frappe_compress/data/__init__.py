"""Data for the recipes and the command line."""

from frappe_compress.data._batches import Batches, is_for_raw_values
from frappe_compress.data._cifar import MEAN, STD, DataUnavailableError, cifar10, find_cifar10
from frappe_compress.data._folders import Listing, list_images, skipped_files
from frappe_compress.data._images import Images, Processed, is_hidden

__all__ = ["Batches", "DataUnavailableError", "cifar10"]
