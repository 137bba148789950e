"""Statistics across subjects: exclusion, the recipe benchmark, tangent space and prediction."""
