"""Whether a call is being compiled, and how to compile one that will run only briefly."""

from typing import Any

import jax
import numpy as np

from jaxmot._support.control import is_traced


def is_compiling() -> bool:
    """Whether this call is inside `jit` or its like, where even a constant is traced."""
    return is_traced(jax.device_put(np.float32(0)))


def quick_options() -> dict[str, Any]:
    """XLA's options for a program that takes far longer to compile than to run.

    XLA refuses an option that it does not know, so each is given only where it was measured.
    """
    if jax.default_backend() == "cpu" and jax.__version_info__[:2] == (0, 10):
        # The older code generator is the quicker, and the lower level still vectorises.
        return {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
    return {}
