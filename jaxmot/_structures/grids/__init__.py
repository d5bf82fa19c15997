"""Squared distances to the points of a grid, which separate by coordinate."""
