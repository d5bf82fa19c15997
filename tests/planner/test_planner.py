"""The planner's choices and refusals. Planning evaluates nothing, so the sizes can be real."""

import dataclasses
import re

import jax
import numpy as np
import pytest

import jaxmot
from jaxmot import costs
from jaxmot._costs.cost import Cost
from jaxmot._costs.tensor import Tensor
from jaxmot._planner.planner import Solver, Task, plan
from jaxmot._support.pytrees import pytree
from tests import truth

CERTIFIED, ENTROPIC, EXACT = Solver


def clouds(*shape):
    return np.random.default_rng(0).normal(size=shape).astype(np.float32)


def grid(side):
    return costs.grid([np.linspace(0, 1, side)] * 2)


def chosen(cost, solver, **task):
    form = plan(cost, Task(solver, **task))[0]
    return type(form).__name__.removesuffix("Form") + " and a working set" * form.has_working_set


@pytest.mark.parametrize(
    ("make", "shape", "solver", "expected"),
    [
        (costs.pairwise, (3, 20, 2), CERTIFIED, "Tensor"),
        (costs.pairwise, (3, 400, 2), CERTIFIED, "ThreeTables and a working set"),
        (costs.pairwise, (3, 20, 64), ENTROPIC, "Tensor"),
        (costs.pairwise, (3, 200, 64), ENTROPIC, "ThreeTables"),
        (costs.pairwise, (3, 2000, 2), ENTROPIC, "Quadrature"),
        (costs.pairwise, (2, 25_000, 3), ENTROPIC, "Quadrature"),
        (costs.pairwise, (2, 3000, 8), ENTROPIC, "Tensor"),
        (costs.pairwise, (2, 20_000, 8), ENTROPIC, "Blocks"),
        (costs.chain, (4, 5, 2), ENTROPIC, "Junction"),
        (costs.chain, (5, 10_000, 2), CERTIFIED, "Blocks"),
        (costs.pairwise, (3, 20, 2), EXACT, "Tensor"),
        (costs.pairwise, (3, 400, 10), EXACT, "ThreeTables"),
        (costs.pairwise, (8, 20, 2), EXACT, "Mean"),
        (costs.chain, (8, 20, 2), EXACT, "Edges"),
    ],
)
def test_far_from_any_crossover_the_choice_is_the_known_one(make, shape, solver, expected):
    assert chosen(make(clouds(*shape)), solver) == expected


def test_only_a_large_grid_is_applied_by_axes():
    assert [chosen(grid(side), ENTROPIC) for side in (8, 64)] == ["Tensor", "Blocks"]


@pytest.mark.parametrize("solver", Solver)
def test_a_smaller_problem_is_never_estimated_to_take_longer(solver):
    forms = (plan(costs.pairwise(np.zeros((3, n, 5))), Task(solver))[0] for n in range(2, 999, 9))
    assert (np.diff([form.seconds(Task(solver)) for form in forms]) > 0).all()


@pytest.mark.parametrize(
    ("cost", "options", "runs"),
    [
        (costs.pairwise(clouds(10, 100, 2)), {}, "barycenter solve_entropic solve_exact"),
        (costs.pairwise(clouds(10, 100, 5), costs.euclidean), {}, "solve_exact"),
        (costs.pairwise(clouds(10, 10**4, 5), costs.euclidean), {}, ""),
        (costs.chain(clouds(9, 100, 5)), {"method": "pdaam"}, "solve solve_entropic solve_exact"),
        (costs.pairwise(clouds(2, 10**6, 2)), {}, "solve_entropic"),
        (costs.coulomb(clouds(2, 10**5, 5)), {"structure": "dense"}, "solve solve_entropic"),
    ],
)
def test_a_refusal_lists_just_the_calls_that_would_run(cost, options, runs):
    with pytest.raises(MemoryError) as refusal:
        jaxmot.solve(cost, **options)
    assert re.findall(r"jaxmot\.(\w+)\(", str(refusal.value)) == runs.split()
    for name in ("solve", "solve_entropic"):
        trace = lambda: jax.eval_shape(lambda: getattr(jaxmot, name)(cost))  # noqa: B023
        trace() if name in runs.split() else pytest.raises(MemoryError, trace)


def test_the_limit_that_a_refusal_names_is_the_least_that_runs():
    cost = costs.pairwise(clouds(3, 6, 5))
    with pytest.raises(MemoryError) as refusal:
        jaxmot.solve_exact(cost, max_entries=9)
    least = int(re.search(r"this call with max_entries=(\d+)", str(refusal.value))[1])
    assert jaxmot.solve_exact(cost, max_entries=least).converged
    pytest.raises(MemoryError, jaxmot.solve_exact, cost, max_entries=least - 1)


@pytree
class Product(Cost):
    vectors: tuple

    @property
    def shape(self):
        return tuple(map(len, self.vectors))

    def _padded(self, shape):
        grown = (np.pad(x, (0, n - len(x))) for x, n in zip(self.vectors, shape, strict=True))
        return dataclasses.replace(self, vectors=tuple(grown))

    def _evaluate(self, exact=False):
        return Tensor(np.einsum("i,j,k", *self.vectors), self.shape)

    def _at(self, tuples):
        return np.prod(list(map(np.take, self.vectors, tuples.T)), 0)


def test_a_new_cost_is_one_class():
    cost = Product(tuple(clouds(3, 5)))
    best = truth.optimum(np.asarray(cost.dense(), float), truth.weights_of(None, cost.shape))
    assert jaxmot.solve_exact(cost).cost == pytest.approx(best, rel=1e-6)
    assert jaxmot.match(cost).cost >= 5 * best - 1e-6
    assert (solution := jaxmot.solve(cost)).lower_bound <= best <= solution.cost
