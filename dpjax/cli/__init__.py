"""The command line."""

from dpjax.cli.options import main

__all__ = ["main"]
