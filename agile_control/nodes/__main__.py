"""`python -m agile_control.nodes NAME`."""

import sys

from agile_control.nodes.main import main

sys.exit(main())
