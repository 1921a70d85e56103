"""The command `errorstrata`."""

import gc

# Importing pandas and scipy makes many objects and no garbage. Searching them, on the way in and again at exit,
# would take a fifth of a small analysis's time.
_was_collecting = gc.isenabled()
gc.disable()
try:
    from errorstrata.cli.commands import main
finally:
    gc.freeze()
    if _was_collecting:
        gc.enable()

__all__ = ["main"]
