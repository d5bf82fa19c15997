"""Rounding to a feasible plan, and the two bounds on the optimum."""
