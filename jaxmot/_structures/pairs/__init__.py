"""Any sum over pairs of marginals."""
