"""The command line."""

from bignpm._cli.run import main

__all__ = ["main"]
