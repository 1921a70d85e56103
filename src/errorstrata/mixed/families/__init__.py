"""Counts and proportions: families, links, and the loop around the weighted solver."""
