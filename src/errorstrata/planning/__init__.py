"""Functions of a design: power, randomization, and layouts from factor levels."""
