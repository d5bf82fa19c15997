"""Costs whose tuples are too many to price: a plan by search, and a bound from structure."""
