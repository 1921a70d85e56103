"""REML for the same two formulas: every block term is a random effect."""
