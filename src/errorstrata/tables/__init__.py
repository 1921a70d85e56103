"""Documents made of tables, and their plain-text and HTML forms. Knows no statistics."""
