"""How `version_2` was written, with 7b59ad3 on the path and the oldest JAX that it supports.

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
from jaxmot import costs
from tests.release.reading import interface, manhattan, read

CLOUDS = np.random.default_rng(0).normal(size=(3, 5, 2)).astype(np.float32)
AXES = [np.linspace(0, 1, 3), np.linspace(0, 1, 2)]

EXPORTS = {
    "dense": lambda x: jaxmot.solve(costs.pairwise(x), history=True),
    "graph": lambda x: jaxmot.solve(costs.chain(x), unmatched_cost=2.0),
    "tables": lambda x: jaxmot.solve_entropic(costs.pairwise(x), structure="factored"),
    "operators": lambda x: jaxmot.solve_entropic(costs.chain(x), structure="factored"),
    "quadrature": lambda x: jaxmot.solve_entropic(costs.pairwise(x), resolution=48, rho=9.0),
    "images": lambda x: jaxmot.grid_barycenter(abs(x)),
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
        "cycle": costs.chain(CLOUDS, manhattan, closed=True),
        "grid": costs.grid(AXES),
    }


def every_result():
    pairs, chain = costs.pairwise(CLOUDS), costs.chain(CLOUDS)
    edges = {(0, 1): costs.grid(AXES), (1, 2): np.arange(24.0).reshape(6, 4) % 5}
    structures = {
        "dense": (pairs, "dense"),
        "tables": (pairs, "factored"),
        "graph": (chain, "auto"),
        "operators": (chain, "factored"),
        "own": (costs.chain(CLOUDS, manhattan), "factored"),
        "grid": (costs.graph(edges), "factored"),
    }
    for name, (cost, structure) in structures.items():
        yield f"solution_{name}", jaxmot.solve(cost, structure=structure, history=name == "dense")
        yield f"entropic_{name}", jaxmot.solve_entropic(cost, structure=structure)
    yield "solution_unmatched", jaxmot.solve(chain, unmatched_cost=0.5)
    yield "solution_pdaam", jaxmot.solve(pairs, method="pdaam", accuracy=0.5)
    yield "solution_batch", jax.vmap(jaxmot.solve)(np.stack([CLOUDS, -CLOUDS]))
    yield "entropic_quadrature", jaxmot.solve_entropic(pairs, structure="quadrature", rho=9.0)
    # These structures belong to large problems, whose pickles would be as large.
    with mock.patch("jaxmot._structures.working_set.WORTHWHILE_FROM", 0):
        listed = jax.jit(lambda x: jaxmot.solve(costs.pairwise(x[:, :4]), structure="factored"))
        yield "solution_working_set", listed(CLOUDS)
    with mock.patch("jaxmot._solvers.solve_entropic.is_worth_trying", lambda *_: True):
        yield "entropic_either", jax.jit(jaxmot.solve_entropic)(pairs)
    with mock.patch("jaxmot._structures.axes.PADDED_UP_TO", 0):
        yield "solution_folded", jax.jit(jaxmot.solve)(CLOUDS[:, :4].reshape(2, 3, 2, 2))
    yield "vertex", jaxmot.solve_exact(pairs, unmatched_cost=1.0)
    yield "barycenter", jaxmot.barycenter(CLOUDS)
    yield "grid_barycenter", jaxmot.grid_barycenter(abs(CLOUDS))
    yield "matching", jaxmot.match(pairs, absent_cost=0.5)


def record(folder):
    rows = [f" {json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(interface(jaxmot).items())]
    (folder / "interface.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")
    (folder / "costs.pickle").write_bytes(pickle.dumps(every_cost()))
    values = {f"costs/{name}": cost.dense() for name, cost in every_cost().items()}
    for name, result in every_result():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(result))
        values |= {f"{name}/{key}": value for key, value in read(result, 2).items()}
    np.savez_compressed(folder / "values.npz", **values)

    jax.config.update("jax_hlo_source_file_canonicalization_regex", ".*/")
    returned = {}
    for name, function in EXPORTS.items():
        exported = jax.export.export(jax.jit(function))(CLOUDS)
        (folder / f"{name}.export.gz").write_bytes(gzip.compress(exported.serialize()))
        returned |= {f"{name}/{k}": value for k, value in read(exported.call(CLOUDS), 2).items()}
    np.savez_compressed(folder / "returned.npz", clouds=CLOUDS, **returned)


if __name__ == "__main__":
    record(Path(sys.argv[1]))
