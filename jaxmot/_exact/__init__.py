"""Sparse plans, found on the host by NumPy and HiGHS."""
