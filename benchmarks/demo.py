"""The paper's method beside the default, and a problem far beyond any tensor.

NumPy checks each proof: the plan's cost from above, and the potentials from below.
"""

import functools

import numpy as np

import jaxmot
from benchmarks import problems
from benchmarks.linear_program import highs
from benchmarks.timing import measure, once

ROW = "{:<22}{:>13}{:>13}{:>10}{:>12}{:>9}".format
HEADING = ROW("", "plan's cost", "lower bound", "gap", "iterations", "seconds")


def show(name, result, seconds):
    bounds = f"{result.cost:.6f}", f"{result.lower_bound:.6f}", f"{result.gap:.1e}"
    print(ROW(name, *bounds, str(getattr(result, "iterations", "")), f"{seconds:.3f}"), flush=True)


def check(result, cost, marginals, least_slack):
    """The plan has uniform marginals and this cost, and the potentials reach the bound."""
    assert result.converged
    assert all(np.allclose(q, 1 / len(q)) for q in marginals)
    assert np.isclose(cost, result.cost)
    assert least_slack >= 0
    assert np.isclose(sum(np.mean(f) for f in result.potentials), result.lower_bound)


def three_species():
    print("Match 150 iris flowers in triples, one of each species: 125,000 tuples.")
    print(f"Default settings. Times leave out compiling.\n\n{HEADING}", flush=True)
    points = problems.iris()[0]
    cost = jaxmot.costs.pairwise(points)
    tensor = problems.host_tensor(points)
    optimum, lp_seconds = once(functools.partial(highs, tensor))

    for name, method in [("the default", "annealed"), ("the paper's PD-AAM", "pdaam")]:
        solution, seconds = measure(functools.partial(jaxmot.solve, cost, method=method))
        show(name, solution, seconds)
        plan, (f, g, h) = np.float64(solution.plan), np.float64(solution.potentials)
        marginals = [plan.sum(others) for others in [(1, 2), (0, 2), (0, 1)]]
        slack = tensor - f[:, None, None] - g[:, None] - h
        check(solution, (plan * tensor).sum(), marginals, slack.min())
        assert solution.lower_bound <= optimum <= solution.cost
    print(ROW("the optimum, by HiGHS", f"{optimum:.6f}", "", "", "", f"{lp_seconds:.3f}"))


def a_year_of_migration(months=12, birds=16):
    tuples = birds**months
    print(f"\nFollow {birds} birds through {months} months and back home: {tuples:.1e} tuples.")
    print(f"Their tensor would fill {4 * tuples / 1e12:,.0f} TB.\n\n{HEADING}", flush=True)
    places = np.random.default_rng(0).normal(size=(months, birds, 2))
    vertex, seconds = once(lambda: jaxmot.solve_exact(jaxmot.costs.chain(places, closed=True)))
    show("solve_exact", vertex, seconds)

    flights = ((places[:, :, None] - np.roll(places, -1, 0)[:, None]) ** 2).sum(-1)
    starts, ends = vertex.indices, np.roll(vertex.indices, -1, 1)
    cost = flights[np.arange(months), starts, ends].sum(1) @ vertex.masses
    marginals = [np.bincount(column, vertex.masses, birds) for column in starts.T]
    # Shortest paths cover every tuple without listing them.
    steps = flights - np.array(vertex.potentials)[:, :, None]
    shortest = functools.reduce(lambda a, b: (a[:, :, None] + b).min(1), steps)
    check(vertex, cost, marginals, shortest.diagonal().min())


three_species()
a_year_of_migration()
print(
    "\nNumPy has checked each proof. Every plan has the right marginals and that cost."
    "\nNo tuple costs less than its potentials, so no plan costs less than that bound."
)
