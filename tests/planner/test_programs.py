"""How large the traced programs are, and into how many blocks they cut a large problem."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmot
from benchmarks.compiling import CALLS, layer
from jaxmot import costs
from tests.planner.counting import inner_programs, is_iteration

# Compile time follows these. Raise one only for work that its call cannot do without.
OPERATIONS = {"solve": 1950, "embeddings": 1800, "chain": 1550, "quadrature": 2900}

# The default γ searches for extreme costs, and has a derivative.
WITHOUT_GAMMA = {"embeddings": 4150, "chain": 4000, "quadrature": 3650}


def like(*shape):
    return jax.ShapeDtypeStruct(shape, np.float32)


def operations(name, **options):
    _, call, shape = CALLS[name]
    program = jax.jit(functools.partial(call, **options)).lower(like(*shape)).as_text()
    return len(re.findall(r'= "?(?:stablehlo|chlo)\.(?!constant)', program))


@pytest.mark.parametrize("name", OPERATIONS)
def test_the_program_does_not_grow(name):
    options = {"gamma": 0.3} if name in WITHOUT_GAMMA else {}
    assert 0.7 * OPERATIONS[name] < operations(name, **options) <= OPERATIONS[name]


@pytest.mark.parametrize("name", WITHOUT_GAMMA)
def test_nor_does_that_with_the_default_gamma(name):
    assert 0.7 * WITHOUT_GAMMA[name] < operations(name) <= WITHOUT_GAMMA[name]


def steps(program, platform):
    """Trips of its loops over blocks, by the longest branch. `test_steps.py` runs small ones."""
    total = 0
    for equation in program.eqns:
        inner = max((steps(x, platform) for x in inner_programs(equation, platform)), default=0)
        is_scan = equation.primitive.name == "scan"
        total += equation.params["length"] * max(inner, 1) if is_scan else inner
    return total


def iterations(program, platform):
    """The bodies of the stage solvers' loops."""
    for equation in program.eqns:
        body = equation.params.get("body_jaxpr")
        if body and is_iteration(body):
            yield body
            continue
        for inner in inner_programs(equation, platform):
            yield from iterations(inner, platform)


LARGE = {
    "two clouds": (layer(costs.chain, gamma=0.2, structure="factored"), (2, 30_000, 2)),
    "a chain": (layer(costs.chain, gamma=0.2), (5, 10_000, 2)),
    "three tables": (lambda x: jaxmot.solve(costs.pairwise(x)).cost, (3, 1000, 2)),
    "many points": (layer(costs.barycentric, structure="quadrature"), (3, 100_000, 2)),
    "in space": (layer(costs.barycentric, structure="quadrature"), (3, 1000, 3)),
    "images": (lambda x: jaxmot.grid_barycenter(x, gamma=1e-3).masses, (3, 256, 256)),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "two clouds")) for n in LARGE]
)
def test_an_accelerator_takes_few_blocks_an_iteration(name):
    call, shape = LARGE[name]
    traced = jax.jit(call).trace(like(*shape))
    most = lambda on: max(steps(body, on) for body in iterations(traced.jaxpr, on))
    assert most("cuda") == most("tpu") <= 100 and most("cuda") < most("cpu")
    assert traced.lower(lowering_platforms=("cuda",)).as_text()


def test_a_users_matrix_product_is_one_product_on_an_accelerator():
    table = lambda x: costs.from_function(jnp.dot, x).dense()
    program = jax.make_jaxpr(table)(like(2, 4096, 768))
    assert steps(program, "cuda") == 0 and 0 < steps(program, "cpu") < 100


@pytest.mark.slow
def test_a_batch_in_lockstep_skips_the_whole_cost_beside_a_working_set():
    call = jax.vmap(lambda x: jaxmot.solve(costs.pairwise(x)).cost)
    bodies = list(iterations(jax.make_jaxpr(call)(like(2, 3, 400, 2)), "cuda"))

    def always_run(program):
        for equation in program.eqns:
            yield equation
            if equation.primitive.name != "cond" or equation.params.get("branches_platforms"):
                for inner in inner_programs(equation, "cuda"):
                    yield from always_run(inner)

    shapes = {v.aval.shape for body in bodies for e in always_run(body) for v in e.outvars}
    assert shapes and not any(shape[-2:] == (400, 400) for shape in shapes)
