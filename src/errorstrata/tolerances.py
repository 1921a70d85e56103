"""When a computed number counts as zero, or as equal to another.

Each is relative: it multiplies the size of what is compared, so that no result depends on a column's units.
"""

# Subtracting a regression from a sum of squares leaves about this share of it as rounding.
CANCELLATION = 1e-13
# Two numbers that should be equal, and that took only a few operations, agree to this share.
ROUNDING = 1e-12
# The same after long sums with both signs, such as sums of projectors.
ACCUMULATED = 1e-10
# The same after a matrix is factored. A direction with a smaller share of its squared length left adds no rank.
NEGLIGIBLE = 1e-9
# A length or cosine that comes from such a factor keeps fewer digits than its square does.
OVERLAP = 1e-7
# Numbers that a user typed or stored in single precision, and cosines that went through two factors.
COARSE = 1e-5
# An efficiency factor above this is 1.
FULL_EFFICIENCY = 1 - NEGLIGIBLE
# The largest probability whose complement still has a logarithm.
ALMOST_CERTAIN = 1 - 1e-16
