"""Check and time jaxmot on the default device. Run it as `python -m benchmarks.accelerator`."""
