"""Multi-environment trials: the summary of each trial, and the table of genotypes by environments."""
