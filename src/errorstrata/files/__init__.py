"""Tables from disk, and nothing else."""
