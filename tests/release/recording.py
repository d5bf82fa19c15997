"""How `version_3` was written, with d15b08b on the path and the oldest JAX that it supports.

Later releases of JAX read an older one's exports, and not the other way round.
"""

import gzip
import json
import pickle
import sys
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import jaxmot
from jaxmot import constraints, costs, pdaam
from tests.release.reading import interface, manhattan, read

CLOUDS = np.random.default_rng(0).normal(size=(3, 5, 2)).astype(np.float32)
AXES = [np.linspace(0, 1, 3), np.linspace(0, 1, 2)]
ALLOWED = np.argwhere(np.indices((5, 5, 5)).sum(0) % 2 == 0)


def listed(x):
    return costs.listed(ALLOWED, costs.pairwise(x).dense()[*ALLOWED.T], (5, 5, 5))


def cycle(x):
    """With enough points that its leanest form has products."""
    more = jax.numpy.concatenate([x, x / 2], 1)
    return costs.chain([*more, more[0] / 2], closed=True)


def every_constraint():
    return [
        constraints.margin((0, 1), (np.eye(5) + 1) / 30),
        constraints.linear([2], np.eye(5), upper=0.4),
        constraints.martingale([np.arange(-2.0, 3) * 4**k for k in range(3)]),
        constraints.measured([2], CLOUDS[2].T, [0.1, 0.2], 3.0),
    ]


def constrained(solver, x, chosen, **options):
    own = [every_constraint()[k] for k in chosen]
    return solver(costs.chain(x), free=[2], constraints=own, **options)


EXPORTS = {
    "constraints": lambda x: constrained(jaxmot.solve_entropic, x, [0, 1, 3], gamma=1.0),
    "listed": lambda x: jaxmot.solve_entropic(listed(x), rho=9.0, entropy="relative"),
    "products": lambda x: jaxmot.solve_entropic(cycle(x), structure="factored"),
}


def every_cost():
    return {
        "pairwise": costs.pairwise(CLOUDS),
        "cosine": costs.pairwise(CLOUDS, costs.cosine),
        "own": costs.pairwise(CLOUDS, manhattan),
        "barycentric": costs.barycentric(CLOUDS, [1, 2, 3]),
        "coulomb": costs.coulomb(CLOUDS),
        "function": costs.from_function(manhattan, CLOUDS[:2]),
        "graph": costs.graph({(0, 1): CLOUDS[0], (2, 1): CLOUDS[1]}),
        "terms": costs.graph({(0, 1, 2): CLOUDS, (1,): CLOUDS[0, :, 0]}),
        "cycle": costs.chain(CLOUDS, manhattan, closed=True),
        "grid": costs.grid(AXES),
        "listed": listed(CLOUDS),
        "sum": costs.of_sum(abs, CLOUDS[..., 0]),
    }


def every_result():
    pairs, chain = costs.pairwise(CLOUDS), costs.chain(CLOUDS)
    edges = {(0, 1): costs.grid(AXES), (1, 2): np.arange(24.0).reshape(6, 4) % 5}
    structures = {
        "dense": (pairs, "dense"),
        "tables": (pairs, "factored"),
        "graph": (chain, "auto"),
        "products": (cycle(CLOUDS), "factored"),
        "listed": (listed(CLOUDS), "auto"),
        "operators": (chain, "factored"),
        "own": (costs.chain(CLOUDS, manhattan), "factored"),
        "grid": (costs.graph(edges | {(1,): np.arange(6.0)}), "factored"),
    }
    # Under `jit` nothing is padded, which keeps the files small.
    small = lambda solver, cost, **options: jax.jit(lambda: solver(cost, **options))()
    for name, (cost, structure) in structures.items():
        options = {"structure": structure, "history": name == "dense"}
        yield f"solution_{name}", small(jaxmot.solve, cost, **options)
        yield f"entropic_{name}", small(jaxmot.solve_entropic, cost, structure=structure)
    yield "solution_unmatched", jaxmot.solve(chain, unmatched_cost=0.5)
    yield "solution_batch", jax.vmap(jaxmot.solve)(np.stack([CLOUDS, -CLOUDS]))
    yield "entropic_quadrature", small(jaxmot.solve_entropic, pairs, resolution=48, rho=9.0)
    yield "entropic_constraints", constrained(jaxmot.solve_entropic, CLOUDS, [0, 1, 3], gamma=1.0)
    # These structures belong to large problems, whose pickles would be as large.
    with mock.patch("jaxmot._planner.table.COMPILE_WORKING_SET", -1e3):
        few = costs.pairwise(CLOUDS[:, :4])
        yield "solution_working_set", small(jaxmot.solve, few, structure="factored")
    with mock.patch("jaxmot._planner.table.COMPILE_BLOCKS", -1e3):
        yield "entropic_either", jax.jit(jaxmot.solve_entropic)(costs.pairwise(CLOUDS[..., 0]))
    with mock.patch("jaxmot._planner.table.PADDED_UP_TO", 0):
        yield "entropic_folded", jax.jit(jaxmot.solve_entropic)(CLOUDS[:, :4].reshape(2, 3, 2, 2))
    yield "vertex", constrained(jaxmot.solve_exact, CLOUDS, [1, 2])
    yield "barycenter", jaxmot.barycenter(CLOUDS)
    yield "grid_barycenter", jaxmot.grid_barycenter(abs(CLOUDS))
    yield "matching", jaxmot.match(pairs, absent_cost=0.5)


def paused():
    """The paper's loop after one step, its plan after two, and a status. Every release has this."""
    problem = pdaam.prepare(1 - np.eye(3), None, 0.05)
    state = pdaam.step(problem, pdaam.init(problem))
    plan = np.asarray(pdaam.plan(problem, pdaam.step(problem, state)))
    return problem, state, plan, jaxmot.Status.INFEASIBLE


def record(folder):
    rows = [f" {json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(interface(jaxmot).items())]
    (folder / "interface.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")
    (folder / "costs.pickle").write_bytes(pickle.dumps(every_cost()))
    (folder / "constraints.pickle").write_bytes(pickle.dumps(every_constraint()))
    (folder / "paused.pickle").write_bytes(pickle.dumps(paused()))
    values = {f"costs/{name}": cost.dense() for name, cost in every_cost().items()}
    for name, result in every_result():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(result))
        values |= {f"{name}/{key}": value for key, value in read(result, 3).items()}
    np.savez_compressed(folder / "values.npz", **values)

    jax.config.update("jax_hlo_source_file_canonicalization_regex", ".*/")
    returned = {}
    for name, function in EXPORTS.items():
        exported = jax.export.export(jax.jit(function))(CLOUDS)
        (folder / f"{name}.export.gz").write_bytes(gzip.compress(exported.serialize()))
        returned |= {f"{name}/{k}": value for k, value in read(exported.call(CLOUDS), 3).items()}
    np.savez_compressed(folder / "returned.npz", clouds=CLOUDS, **returned)


if __name__ == "__main__":
    record(Path(sys.argv[1]))
