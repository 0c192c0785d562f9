"""Run the command as ``python -m bksens``."""

import sys

from bksens.cli.run import main

if __name__ == "__main__":
    sys.exit(main())
