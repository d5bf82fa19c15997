"""Have a CPU compute as an accelerator would. A changed lowering lasts for the whole process."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import mlir


def take_the_branches_of(platform, monkeypatch):
    choose = lambda **branches: branches.get(platform, branches["default"])()
    monkeypatch.setattr(lax, "platform_dependent", choose)


def spoil(primitive, operation, change):
    """Lower an elementwise primitive to this operation of StableHLO, and then change its result."""
    plain = Primitive(f"plain_{primitive.name}")
    plain.def_abstract_eval(lambda a, *_: a)
    mlir.register_lowering(plain, lambda context, *operands: [operation(*operands)])
    lowered = lambda *operands, **_: change(plain.bind(*jnp.broadcast_arrays(*operands)))
    mlir.register_lowering(primitive, mlir.lower_fun(lowered, False), platform="cpu")


def off_by(count):
    """A change of so many eps."""
    is_real = lambda x: np.issubdtype(x.dtype, np.floating)
    return lambda x: x * (1 + count * float(np.finfo(x.dtype).eps)) if is_real(x) else x
