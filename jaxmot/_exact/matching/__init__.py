"""Plans of whole tuples."""
