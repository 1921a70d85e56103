"""The caller's table as numeric columns and factors."""
