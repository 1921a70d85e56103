"""Sizes past which a plan or a map is refused before the memory is spent."""

ALLOCATED_UNITS = 200_000
SEARCHED_CONTRASTS = 1_500
SEARCHED_VALUES = 8_000_000
MAPPED_PLACES = 500_000
