"""`python -m dpjax`."""

import sys

from dpjax.cli import run

if __name__ == "__main__":
    sys.exit(run())
