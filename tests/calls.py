"""One call of each public function that can be traced, on each structure.

Each takes three planar clouds of eight points, as one array. `answers.py` checks what it gives.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmot
from jaxmot import constraints, costs, pdaam

CLOUDS = np.random.default_rng(0).normal(size=(4, 3, 8, 2)).astype(np.float32)
WEIGHTS = [np.float32([0, 1, 2, 1, 1, 1, 1, 1]) / 8, None, None]
LIFT = np.random.default_rng(1).normal(size=(2, 12)).astype(np.float32)
GATE = np.indices((8, 8, 8)).sum(0) % 3 == 0


def lifted(x):
    return jnp.tensordot(x, LIFT.astype(x.dtype), 1, precision="highest")


def chain(x):
    return costs.graph({(k, k + 1): costs.pairwise([x[k], x[k + 1]]).dense() for k in (0, 1)})


def cycle(x):
    """Its leanest form has products, beside tables like a chain's."""
    return costs.chain([*x, x[0] / 2], closed=True)


def read(result):
    return {
        "cost": result.cost,
        "converged": result.converged,
        "marginal": result.marginal(0),
        "pair": result.pair_marginal(0, 2),
        "are_drawn": (result.sample(jax.random.key(0), 5) >= 0).all(),
    }


def certified(cost, **options):
    solution = jaxmot.solve(cost, WEIGHTS, **options)
    proof = "plan", "potentials", "lower_bound", "gap", "accuracy", "forbidden_mass"
    return read(solution) | {name: getattr(solution, name) for name in proof}


def subgradient(x):
    solution = jaxmot.solve(costs.pairwise(x * 1e-2))
    return solution.cost, solution.plan


def entropic(make, **options):
    """The value and the cost, whose derivative is implicit."""

    def loss(x):
        cost = make(x)
        weights = WEIGHTS and [*WEIGHTS, None][: len(cost.shape)]
        solution = jaxmot.solve_entropic(cost, weights, **{"gamma": 1.0, **options})
        return solution.value + solution.cost, read(solution)

    return jax.value_and_grad(loss, has_aux=True)


def readers(x):
    """Of a plan in factors, whose two ends share no table."""
    solution = jaxmot.solve_entropic(chain(x), WEIGHTS, gamma=1.0)
    drawn, logs = solution.partners(jax.random.key(0), 1), solution.log_pair_marginal(1, 2)
    return solution.apply(0, 2, x[2]), (drawn >= 0).all(), logs


def constrained(x):
    """Every kind of constraint at once, on a chain whose later nodes are free."""
    dates, rows = [x[0, :, 0] / 9, 2 * x[1, :, 0], 5 * x[2, :, 0]], LIFT[:, :8]
    own = [
        constraints.martingale([jnp.tanh(own - own.mean()) * 3**k for k, own in enumerate(dates)]),
        constraints.margin([0], WEIGHTS[0]),
        constraints.linear([2], np.eye(8, dtype=np.float32), upper=0.4),
        *(constraints.measured([k], rows, x[k].mean(0), 1.0) for k in (1, 2)),
    ]
    solution = jaxmot.solve_entropic(chain(x), gamma=2.0, free=(1, 2), constraints=own)
    return solution.value + solution.cost, (read(solution), solution.multipliers[-1])


def by_hand(x):
    problem = pdaam.prepare(costs.pairwise(x), None, 1.0)
    state = pdaam.step(problem, pdaam.step(problem, pdaam.init(problem)))
    return pdaam.should_stop(problem, state), jaxmot.round_plan(pdaam.plan(problem, state))


def images(x):
    """Just large enough not to be stored."""
    pixels = np.linspace(-2, 2, 33, dtype=x.dtype)[None, None, None]
    bells = jnp.exp(-((x[..., None] - pixels) ** 2)).sum(1)
    result = jaxmot.grid_barycenter(bells[:, 0, :, None] * bells[:, 1, None], gamma=0.01)
    return result.value, (result.masses, result.converged)


def tables(x):
    made = [
        costs.pairwise(lifted(x), costs.cosine),
        costs.pairwise(x, lambda a, b: jnp.abs(a - b).sum()),
        costs.coulomb(x),
        costs.barycentric(x, np.float32([1, 2, 3])),
        costs.from_function(lambda a, b, c: (a * b * c).sum(), x),
    ]
    return sum(cost.dense().mean() for cost in made)


def gated(x):
    indices = np.argwhere(GATE)
    return costs.listed(indices, costs.pairwise(x).dense()[*indices.T], (8, 8, 8))


def padded_and_chunked(x):
    cost, marginals = jaxmot.batch.pad([costs.pairwise(x), costs.pairwise([x[0], x[1][:4], x[2]])])
    value = lambda *problem: jaxmot.solve_entropic(*problem, gamma=1.0).value
    return jaxmot.batch.chunked(value, max_bytes=2**27)(cost, marginals)


CALLS = {
    "solve": lambda x: certified(costs.pairwise(x), history=True),
    "solve, newton": lambda x: certified(costs.pairwise(x), method="newton"),
    "solve, pdaam": lambda x: certified(costs.pairwise(x), method="pdaam", accuracy=0.3),
    "solve, sinkhorn": lambda x: certified(costs.pairwise(x), method="sinkhorn", accuracy=0.3),
    "solve, three tables": lambda x: certified(costs.pairwise(x), structure="factored"),
    "solve, graph": lambda x: certified(chain(x)),
    "solve, listed": lambda x: certified(gated(x), unmatched_cost=10.0),
    "solve, subgradient": jax.value_and_grad(subgradient, has_aux=True),
    "entropic": entropic(costs.pairwise, gamma=None),
    "entropic, newton": entropic(costs.pairwise, method="newton"),
    "entropic, three tables": entropic(costs.pairwise, structure="factored"),
    "entropic, graph": entropic(cycle, structure="factored"),
    "entropic, listed": entropic(gated, rho=5.0),
    "entropic, quadrature and rho": entropic(costs.pairwise, resolution=40, rho=5.0),
    "solve, operators and unmatched_cost": lambda x: certified(
        costs.chain(x), structure="factored", unmatched_cost=10.0
    ),
    "constraints": jax.value_and_grad(constrained, has_aux=True),
    "grid_barycenter": jax.value_and_grad(images, has_aux=True),
    "matching_gap": jax.value_and_grad(lambda x: jaxmot.losses.matching_gap(lifted(x), 5.0)),
    "divergence": jax.value_and_grad(lambda x: jaxmot.losses.divergence(x[:2], WEIGHTS[:2])),
    "readers": readers,
    "pdaam and round_plan": by_hand,
    "costs": jax.value_and_grad(tables),
    "batch": padded_and_chunked,
}


def assert_alike(found, expected):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        a, b = np.asarray(a, float), np.asarray(b, float)
        assert np.isfinite(a).all()
        np.testing.assert_allclose(a, b, atol=0.02 * np.abs(b).max())
