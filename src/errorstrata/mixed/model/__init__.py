"""The fixed and random parts of a mixed model, as far as they can be set up without the response."""
