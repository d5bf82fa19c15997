"""A cost as a tensor, and the working set of its cheapest tuples."""
