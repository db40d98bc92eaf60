"""The inputs that blocks are fitted to, planned with and judged on."""

from frappe_compress.sampling._counts import CONFIRMING, FEWEST, needed_by
from frappe_compress.sampling._groups import draw_grouped, few_distinct, split_groups
from frappe_compress.sampling._guess import Guess
from frappe_compress.sampling._samples import HELD_VALUES, Samples, sample, sample_for_verdict
from frappe_compress.sampling._scale import wrong_scale
from frappe_compress.sampling._source import Given, Inputs, Source, find_inputs, small_example
from frappe_compress.sampling._training import TrainingSet, indexed
