"""A spec and its requests, turned into results. The command and the page both run these."""
