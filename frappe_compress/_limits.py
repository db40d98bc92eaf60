"""Sizes past which input is refused before anything is allocated. See docs/limits.md."""

MAX_ELEMENTS = 2**28  # of one tensor; VGG's largest layer has 2**26.6
MAX_ORDER = 8
MAX_RANK = 8192
MAX_SLICES = 16384  # along one side, for features that compare every pair of slices
MAX_HEADER_BYTES = 2**24  # of a safetensors file; a thousand layers take about 2**19
