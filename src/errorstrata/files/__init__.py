"""Tables and specs from disk."""
