"""The command `errorstrata`."""

from errorstrata.cli.commands import main

__all__ = ["main"]
