"""``python -m frappe_compress`` is ``frappe-compress``."""

import sys

from frappe_compress.cli._main import main

sys.exit(main())
