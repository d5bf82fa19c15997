"""A sum over the edges of a sparse graph."""
