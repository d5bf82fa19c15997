"""Sparse plans, in NumPy and HiGHS."""
