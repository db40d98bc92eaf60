"""A user's model: finding its layers, counting their cost, watching and replacing them."""

from frappe_compress.model._autograd import nodes_behind
from frappe_compress.model._chain import Link, find_chain, input_of
from frappe_compress.model._copy import float_copy, float_dtypes
from frappe_compress.model._cost import Call, Profile, count_bytes, count_parameters, profile
from frappe_compress.model._heads import Heads, selects
from frappe_compress.model._intercept import (
    Forward,
    Stop,
    intercepted,
    relink,
    rerouted,
    swap,
    swapped,
    watched,
    wiring_of,
)
from frappe_compress.model._leftovers import leftovers
from frappe_compress.model._names import check_editable, named_layers, plain_name, unwrap
from frappe_compress.model._notes import decided_outputs, fidelity, note, set_fidelity, set_note
from frappe_compress.model._optimizer import update_optimizer, update_optimizers
from frappe_compress.model._patches import (
    as_rows,
    patch_size,
    per_channel,
    positions_needed,
    sample_patches,
    sample_positions,
    sample_rows,
)
from frappe_compress.model._select import (
    NOT,
    LayerSpec,
    NoLayerError,
    Selection,
    listed,
    matching,
    select,
    split_patterns,
    within,
)
from frappe_compress.model._snapshot import Snapshot, restored
from frappe_compress.model._support import Support
from frappe_compress.model._twins import AVERAGE
