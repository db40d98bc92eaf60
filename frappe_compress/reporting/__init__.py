"""Summaries, plots and reports."""

from frappe_compress.reporting._html import report
from frappe_compress.reporting._plots import plot_importances, plot_sweep, plot_tradeoff
from frappe_compress.reporting._summary import Summary, summary
