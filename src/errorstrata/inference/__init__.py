"""Estimates with their variances to means, comparisons, contrasts and letters."""
