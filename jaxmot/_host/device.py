"""Where the host's solvers run JAX: on the CPU, whatever the default device is."""

import contextlib
from typing import Any

import jax


def on_the_cpu() -> Any:
    try:
        return jax.default_device(jax.local_devices(backend="cpu")[0])
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        return contextlib.nullcontext()
