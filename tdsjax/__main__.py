"""``python -m tdsjax`` is the command line."""

import sys

from tdsjax.front.cli import program

if __name__ == "__main__":
    sys.exit(program())
