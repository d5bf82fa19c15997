"""The benchmark suite. Run it with `make bench`."""
