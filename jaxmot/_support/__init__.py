"""JAX plumbing that knows nothing of transport."""
