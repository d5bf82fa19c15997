"""Pricing: the search for the tuples of least reduced cost."""
