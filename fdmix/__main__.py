"""Run the command line as `python -m fdmix`."""

import sys

from fdmix.cli import main

if __name__ == "__main__":
    sys.exit(main())
