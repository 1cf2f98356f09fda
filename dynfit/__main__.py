"""`python -m dynfit` is the `dynfit` command."""

import sys

from dynfit._cli import main

if __name__ == "__main__":
    sys.exit(main())
