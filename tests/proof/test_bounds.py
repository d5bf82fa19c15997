"""Every method's bounds against HiGHS, compiled as users compile them."""

import functools

import numpy as np
import pytest

import jaxmot
from benchmarks import problems
from jaxmot import costs
from jaxmot._support.compiling import enable_x64
from tests import families, truth

pytestmark = pytest.mark.optimised
slow = functools.partial(pytest.param, marks=pytest.mark.slow)

SHAPES = [(14, 9), (6, 4, 5), (4, 5, 3, 4), (3, 2, 4, 3, 3), (3, 2, 2, 3, 2, 3)]


@functools.cache
def cases(shape, dtype):
    found = families.every_problem(shape, dtype, seeds=2)
    return [(cost, p, truth.optimum(cost, p)) for cost, p in found]


def check_family(shape, dtype, method, relative):
    for cost, marginals, best in cases(shape, dtype):
        accuracy = relative * np.ptp(cost)
        solution = jaxmot.solve(cost, marginals, accuracy=accuracy, method=method)
        assert solution.converged
        assert solution.plan.dtype == dtype
        truth.assert_certified(solution, cost, marginals, best)


@pytest.mark.parametrize("shape", [SHAPES[0], *map(slow, SHAPES[1:])], ids=str)
@pytest.mark.versions
def test_the_default(shape, dtype):
    check_family(shape, dtype, "annealed", 1e-4 if dtype == np.float32 else 1e-5)


@pytest.mark.parametrize("method", ["pdaam", "sinkhorn", "newton"])
@pytest.mark.parametrize(
    ("shape", "dtype"),
    [(SHAPES[0], np.float32), *map(slow, SHAPES[1:], [np.float64, np.float32] * 2)],
    ids=str,
    indirect=["dtype"],
)
def test_the_other_methods(shape, dtype, method):
    tight = 1e-4 if dtype == np.float32 else 1e-7
    check_family(shape, dtype, method, tight if method == "newton" else 1e-2)


@pytest.mark.slow
def test_sweeps_that_overflow_on_extreme_weights_are_recovered_from():
    for seed in range(150):  # about one in a hundred leaves float32's range
        cost, marginals = families.problem((3, 2, 4, 3, 3), np.float32, "random", "extreme", seed)
        for method in ("annealed", "newton"):
            solution = jaxmot.solve(cost, marginals, accuracy=1e-4 * np.ptp(cost), method=method)
            assert solution.converged
        assert jaxmot.solve_entropic(cost, marginals, gamma=1e-3).converged


@pytest.mark.slow
@pytest.mark.parametrize("name", ["iris", "digits", "128^3", "16^5"])
def test_the_default_on_the_benchmark_problems(name, dtype):
    points, marginals = problems.named(name)
    cost = truth.pairwise_tensor(points).astype(dtype)
    marginals = marginals and [(p / p.sum(dtype=dtype)).astype(dtype) for p in marginals]
    accuracy = (1e-4 if dtype == np.float32 else 1e-5) * np.ptp(cost)
    solution = jaxmot.solve(cost, marginals, accuracy=accuracy)
    assert solution.converged
    # The full program is too slow here. A vertex's proof is checked in NumPy, with no solver.
    exact = truth.weights_of(marginals, cost.shape)
    truth.assert_proved(vertex := jaxmot.solve_exact(cost, exact), cost.astype(float), exact)
    truth.assert_certified(solution, cost, marginals, best=vertex.cost)
    assert np.vdot(np.asarray(solution.plan, float), cost) <= solution.cost


@pytest.mark.parametrize(("method", "relative"), [("pdaam", 1e-3), ("newton", 1e-7)])
@pytest.mark.slow
def test_iris_against_its_known_optimum(method, relative):
    with enable_x64(method == "newton"):
        cost = costs.pairwise([x.astype(float).round(1) for x in problems.iris()[0]]).dense()
        solution = jaxmot.solve(cost, accuracy=relative * np.ptp(cost), method=method)
    assert solution.converged
    assert float(solution.lower_bound) <= 36.3924 <= float(solution.cost)  # from HiGHS
