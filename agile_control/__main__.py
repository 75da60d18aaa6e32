"""`python -m agile_control` is `agile-control`."""

import sys

from agile_control.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
