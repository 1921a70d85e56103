"""The block structure: partitions of the units, their lattice, and a projector for each stratum."""
