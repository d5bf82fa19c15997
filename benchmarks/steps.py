"""What an iteration of an accelerator's program does one after another. No clock is read."""

import functools

import numpy as np

import jaxmot
from benchmarks import problems
from jaxmot import constraints, costs
from tests.planner.counting import counted


def _problems():
    rng, (calls, dates) = np.random.default_rng(0), problems.calls_at_each_step()
    on = lambda edges: costs.graph({edge: rng.random((50, 50)) for edge in edges})
    clouds = problems.gaussians(1000, 8, dimension=2)[0]
    fair = {"gamma": 0.05, "tolerance": 1e-4, "constraints": [constraints.martingale(dates)]}
    yield "3 × 300 points, as three tables", costs.pairwise([x[:300] for x in clouds[:3]]), {}
    yield "a chain of 8", costs.chain(clouds), {}
    yield "a star of 31", on((0, k + 1) for k in range(30)), {}
    yield "a binary tree of 31", on((k // 2, k + 1) for k in range(30)), {}
    yield "a quadrature of 8 clouds", costs.barycentric(clouds), {"gamma": 0.05}
    yield "a chain of 80, all joined to a hub", costs.graph(problems.hub()), {}
    yield "a cycle of 16, at γ = 10⁻³", costs.graph(problems.flow(16, 200)), {"gamma": 1e-3}
    yield "a martingale of eight dates", costs.graph(calls), fair
    yield "the same, with one date free", costs.graph(calls), fair | {"free": [3]}


def _converges(options, cost):
    return jaxmot.solve_entropic(cost, **options).converged


def steps():
    for name, cost, options in _problems():
        (converged,), tally = counted(functools.partial(_converges, options), cost)
        assert converged
        mean, most = np.rint(tally.mean).astype(int).tolist(), tally.most.tolist()
        yield {
            "problem": name,
            "steps": mean[0],
            "at most": most[0],
            "conditions": mean[1],
            "those at most": most[1],
        }
