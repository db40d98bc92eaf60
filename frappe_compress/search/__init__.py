"""Plans, their costs and losses, and the one loop that tries them."""

from frappe_compress.search._distil import Distiller
from frappe_compress.search._job import Blocks, Job, RankRule, Ranks, no_size
from frappe_compress.search._loop import (
    Approach,
    Goal,
    Plan,
    Point,
    SmallestWithinLoss,
    Trial,
    next_bound,
    search,
)
from frappe_compress.search._menus import Menus, estimated_loss, explain
from frappe_compress.search._needs import Needs, needs_of
from frappe_compress.search._plan import RankSpec, choose_ranks, read_rank
