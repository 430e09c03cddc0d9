"""``python -m bignpm``."""

import sys

from bignpm._cli import main

if __name__ == "__main__":
    sys.exit(main())
