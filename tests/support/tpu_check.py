"""Lower every call for a TPU. With libtpu, compile it for a v5e and bound its memory. Nothing runs.

Start it only through `.ci/tpu-check`, which keeps the TPU runtime off the network.
"""

import argparse
import itertools
import math
import re
import sys
import time

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec, SingleDeviceSharding

import jaxmot
from jaxmot import costs
from jaxmot._support.compiling import enable_x64
from tests.calls import CALLS, CLOUDS

MOST_TEMPORARIES = 4  # times the tensor's nominal size
SHAPES = [(10,) * 8, (4,) * 12, (20,) * 6]


def lowered(function, shape, sharding, dtype=np.float32):
    return jax.jit(function).lower(jax.ShapeDtypeStruct(shape, dtype, sharding=sharding))


def lowers(function, dtype):
    """It must ask for all the digits of every product, and for no LU that a TPU lacks."""
    with enable_x64(dtype is np.float64):
        traced = jax.jit(function).trace(CLOUDS[0].astype(dtype))
        program = traced.lower(lowering_platforms=("tpu",)).as_text()
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", program)
    rough = [line for line in products if "HIGHEST" not in line and "xf" in line]
    assert not rough, f"a product has the default precision: {rough[0]}"
    assert dtype is np.float32 or "LuDecomposition" not in program, "it needs an LU in float64"
    return "lowered"


def compiles(function, chip, dtype=np.float32):
    with enable_x64(dtype is np.float64):
        lowered(function, CLOUDS.shape[1:], chip, dtype).compile()
    return "compiled"


def fits(function, shape, sharding, entries, inputs=0):
    """`inputs` is 1 where the function builds the tensor that would otherwise be its argument."""
    memory = lowered(function, shape, sharding).compile().memory_analysis()
    ratio = memory.temp_size_in_bytes / (4 * entries)
    assert ratio <= MOST_TEMPORARIES + inputs, f"temporaries are {ratio:.2f} tensors"
    ends = (memory.argument_size_in_bytes + memory.output_size_in_bytes) / (4 * entries)
    return f"temporaries {ratio:.2f}, arguments and results {ends:.2f} tensors"


def lowering():
    for dtype, (name, call) in itertools.product([np.float32, np.float64], CALLS.items()):
        yield f"{np.dtype(dtype)} {name}", lowers, call, dtype


def compiling():
    devices = topologies.get_topology_desc("v5e:2x2", "tpu").devices
    chip = SingleDeviceSharding(devices[0])
    for name, call in CALLS.items():
        yield f"float32 {name}", compiles, call, chip
    # In float64 each takes minutes.
    yield "float64 entropic, newton", compiles, CALLS["entropic, newton"], chip, np.float64

    spread = lambda *x: sum((point - sum(x) / len(x)) ** 2 for point in x).sum()
    entropic = lambda cost, **options: jaxmot.solve_entropic(cost, **options).value
    from_points = {
        "pairwise": (lambda x: jaxmot.solve(costs.pairwise(x)).cost, 0),
        "gradient": (jax.grad(lambda x: entropic(costs.pairwise(x), structure="dense")), 0),
        "from_function": (lambda x: jaxmot.solve(costs.from_function(spread, x)).cost, 1),
    }
    for shape in SHAPES:
        name, entries = f"{shape[0]}^{len(shape)}", math.prod(shape)
        yield f"{name} tensor, solve", fits, jaxmot.solve, shape, chip, entries
        yield f"{name} tensor, solve_entropic", fits, jaxmot.solve_entropic, shape, chip, entries
    for how, (call, inputs) in from_points.items():
        yield f"10^8 points, {how}", fits, call, (8, 10, 2), chip, 10**8, inputs

    sharded = NamedSharding(Mesh(np.array(devices), "x"), PartitionSpec("x"))
    cost = lambda tensor: jaxmot.solve(tensor).cost
    yield "20^6 tensor on four chips", fits, cost, (20,) * 6, sharded, 20**6 / 4


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--lower", action="store_true", help="do only what needs no libtpu")
    asked, failures = parser.parse_args(), 0
    for name, check, *arguments in itertools.chain(lowering(), () if asked.lower else compiling()):
        if re.search("|".join(asked.names), name):
            try:
                start, verdict = time.perf_counter(), check(*arguments)
                print(f"{name}: {verdict} ({time.perf_counter() - start:.0f} s)", flush=True)
            except Exception as error:
                failures += 1
                print(f"{name}: FAILED, {type(error).__name__}: {str(error)[:600]}", flush=True)
    sys.exit(failures > 0)
