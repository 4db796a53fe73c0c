"""``python -m tdsjax`` is the command line."""

import sys

from tdsjax.front.cli import main

if __name__ == "__main__":
    sys.exit(main())
