"""Text to terms and expressions."""
