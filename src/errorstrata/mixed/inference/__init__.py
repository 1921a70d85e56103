"""What follows from a fitted mixed model: df, tests, variance parameters, predictions and likelihood ratios."""
