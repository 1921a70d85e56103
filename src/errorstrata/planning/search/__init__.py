"""The search for an efficient plan. `stages.py` is the place to start."""
