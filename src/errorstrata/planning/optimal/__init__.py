"""Plans for a stated model, whose runs are chosen as well as placed."""
