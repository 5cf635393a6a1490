"""``python -m simtorch``."""

import sys

from simtorch.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
