"""Records to documents, pictures and files. Nothing that computes imports this."""
