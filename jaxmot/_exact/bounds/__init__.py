"""Lower bounds, with feasible potentials, that never price all tuples."""
