"""``python -m sionna_fris``, the same as ``sionna-fris``."""

import sys

from sionna_fris.cli import main

if __name__ == "__main__":
    sys.exit(main())
