"""`solve` and `solve_entropic`, with their results and derivatives."""
