"""Pictures of strata, means, residuals and fields."""
