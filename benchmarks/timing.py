"""Wall-clock time, with compiling apart."""

import statistics
import time

import jax


def once(function):
    """The result of one call, and its seconds."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - start


def measure(function, budget=1.0, most=25):
    """The result, and the median seconds of calls after the first, until `budget` is spent."""
    result, _ = once(function)
    times = []
    while not times or (sum(times) < budget and len(times) < most):
        times.append(once(function)[1])
    return result, statistics.median(times)


def compiled_bytes(function, *arguments):
    """The memory that XLA reserves for a call: arguments, results and temporaries."""
    memory = jax.jit(function).lower(*arguments).compile().memory_analysis()
    return memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
