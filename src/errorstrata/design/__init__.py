"""Terms and a layout to partitions, their lattice, strata and lines. Needs no response."""
