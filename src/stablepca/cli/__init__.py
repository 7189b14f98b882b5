"""The `stablepca` command. Nothing heavy is imported until the arguments are parsed."""

from ._main import main

__all__ = ["main"]
