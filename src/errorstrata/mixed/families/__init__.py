"""Counts, proportions, skewed measurements and scores: families, links, and two ways to fit them.

Importing a family's file enters it in `FAMILIES`.
"""

from errorstrata.mixed.families import distributions, ordinal

__all__ = ["distributions", "ordinal"]
