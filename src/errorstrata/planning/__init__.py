"""Functions of a design: power, randomization, layouts from factor levels, and the search for a plan."""
