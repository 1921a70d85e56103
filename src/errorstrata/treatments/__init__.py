"""Treatment terms within strata: their lines, found by sweeps or from information matrices, and their margins."""
