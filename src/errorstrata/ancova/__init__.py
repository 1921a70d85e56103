"""The analysis by stratum: project, sum products, regress, test. `phases.py` is the place to start."""
