"""What the loop can look for. The rank rules are among them."""

from frappe_compress.search.goals._budget import Budget
from frappe_compress.search.goals._fastest import Fastest
from frappe_compress.search.goals._frappe import Baseline, Frappe
from frappe_compress.search.goals._tolerance import Tolerance
from frappe_compress.search.goals._tradeoff import Tradeoff
from frappe_compress.search.goals._trained import FastestTrained
