"""How the times in the planner's table are measured. Each row is one of its constants."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxmot
from benchmarks.timing import measure, once
from jaxmot import costs
from jaxmot._planner import planner, table


def _normal(*shape):
    return np.random.default_rng(0).normal(size=shape).astype(np.float32)


def _each(function, entries, *arguments):
    function, arguments = jax.jit(function), jax.device_put(arguments)
    return measure(lambda: function(*arguments))[1] / entries


def _compiling(solve, structure, *shape):
    jax.clear_caches()
    call = jax.jit(lambda x: solve(costs.pairwise(x), structure=structure).cost)
    return once(lambda: call.lower(_normal(*shape)).compile())[1]


def _exact(kind, cost):
    """Seconds for an exact solve in this form, and the planner's estimate of its work."""
    forms = cost._forms(planner.Task(planner.Solver.EXACT))
    (form,) = [own for own in forms if type(own).__name__ == f"{kind}Form"]
    with mock.patch.object(planner, "plan", lambda *_: (form, None)):
        return once(lambda: jaxmot.solve_exact(cost))[1], form.estimate(planner.Solver.EXACT).work


def _measured():
    n, square = 2000, _normal(2000, 2000)
    vector, places = square[0], np.random.default_rng(0).integers(n, size=n**2 // 10)
    yield "READ", "a matrix-vector product, n = 2,000", _each(jnp.dot, n**2, square, vector)
    yield "PRODUCT", "a matrix product", _each(jnp.dot, n**3, square, square)
    kernel = lambda x: jnp.exp(-((x[:, None] - x[None]) ** 2)) @ x
    yield "EXP", "a kernel from points, times a vector", _each(kernel, n**2, vector)
    listed = lambda x, i: x.at[i].add(x[i])
    yield (
        "GATHER",
        "reading and adding at listed places",
        _each(listed, len(places), vector, places),
    )

    layer = lambda *call: _compiling(jaxmot.solve_entropic, *call)
    layer("dense", 2, 5, 2)  # so that no later one pays for first uses
    yield "COMPILE", "the layer on a tensor", (dense := layer("dense", 3, 50, 2))
    yield "COMPILE_TABLES", "on three tables, less that", layer("factored", 3, 50, 2) - dense
    yield "COMPILE_BLOCKS", "by quadrature, less that", layer("quadrature", 3, 500, 2) - dense
    small, large = (_compiling(jaxmot.solve, "dense", 3, n, 2) for n in (50, 300))
    yield "COMPILE_WORKING_SET", "`solve` with one, less without", large - small

    jaxmot.barycenter(_normal(9, 9, 2))  # a first call loads the solvers
    for name, kind, what, cost in [
        ("HOST_TENSOR", "Tensor", "3 × 200", costs.pairwise(_normal(3, 200, 2))),
        ("HOST_TABLES", "ThreeTables", "3 × 200", costs.pairwise(_normal(3, 200, 2))),
        (
            "HOST_GRAPH",
            "Junction",
            "a cycle of 4 × 50",
            costs.chain(_normal(4, 50, 2), closed=True),
        ),
        ("HOST_PAIRS", "Edges", "2 × 4,000", costs.pairwise(_normal(2, 4000, 2))),
        ("HOST_MEAN", "Mean", "4 × 60", costs.pairwise(_normal(4, 60, 2))),
    ]:
        seconds, estimate = _exact(kind, cost)
        yield name, f"`solve_exact` on {what}", getattr(table, name) * seconds / estimate
    yield (
        "HOST_START",
        "on 3 × 30 by tables",
        _exact("ThreeTables", costs.pairwise(_normal(3, 30, 2)))[0],
    )


def rates():
    for name, how, seconds in _measured():
        used = getattr(table, name)
        yield {"constant": f"`{name}`", "from": how, "s": f"{seconds:.2g}", "in use": f"{used:.2g}"}
