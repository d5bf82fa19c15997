"""Bad constraints are refused before anything is solved, with an error that says where."""

import jax
import numpy as np
import pytest

import jaxmot
from jaxmot import costs
from jaxmot.constraints import linear, margin, martingale, measured

TABLE, ROW = np.arange(1.0, 7).reshape(2, 3), np.ones((1, 3))
NARROW, WIDE = np.array([-1.0, 1]), np.array([-2.0, 0, 2])


@pytest.mark.parametrize("solver", [jaxmot.solve_exact, jaxmot.solve_entropic])
@pytest.mark.parametrize(
    ("given", "message"),
    [
        (lambda: margin((0, 1), TABLE.T), r"constraints\[0\].*\(3, 2\), but those nodes have"),
        (lambda: margin((0, 3), TABLE), "different nodes from 0 to 2"),
        (lambda: margin((1, -2), np.eye(3)), "different nodes from 0 to 2"),
        (lambda: margin((0,), TABLE), "an axis for each"),
        (lambda: margin((), 1.0), "at least one node"),
        (lambda: margin((0, 1), TABLE - 2), r"not negative, but holds -1 at index \[0, 0\]"),
        (lambda: linear([1], ROW), "lower or upper"),
        (lambda: linear([1], ROW[0], 0), r"needs \(rows, n_1\)"),
        (lambda: linear([1], ROW, [0, 1]), "A has 1 rows"),
        (lambda: linear([1], ROW, 2, 1), "at most upper"),
        (lambda: linear([1], ROW * np.nan, 0), "A of constraints.*NaN"),
        (lambda: measured([1], ROW, [np.inf], 1), "b of constraints"),
        (lambda: measured([1], ROW, [1], 0), "weight of constraints.*positive"),
        (lambda: martingale([NARROW, WIDE]), r"dates of \(2, 3\) points"),
        (lambda: martingale([NARROW, np.ones((3, 2))]), "points has shapes"),
        (lambda: martingale([NARROW, WIDE, WIDE + np.nan]), r"points\[2\] of"),
        (
            lambda: martingale([NARROW, WIDE, WIDE + 0.5]),
            r"convex order.*marginals\[1\] to marginals\[2\] the mean changes from 0 to 0.5",
        ),
        (
            lambda: martingale([3 * NARROW, WIDE, WIDE]),
            r"convex order.*marginals\[0\] to marginals\[1\] .* at the strike 0 falls from 1.5",
        ),
        (
            lambda: [margin((0, 1), TABLE), margin((1, 2), np.diag([5, 7.5, 8.5]))],
            r"constraints\[0\].* and constraints\[1\].* disagree at point 1 of node 1.* 7 and 7.5",
        ),
        (lambda: [margin([0], [1, 1]), margin([1], [1, 1, 1])], "disagree in their totals"),
    ],
)
def test_bad_constraints_are_named(solver, given, message):
    with pytest.raises(ValueError, match=message):
        solver(np.zeros((2, 3, 3)), constraints=given())


def test_a_margin_must_agree_with_a_marginal_that_is_given():
    with pytest.raises(ValueError, match=r"marginals\[0\] disagree at point 0 of node 0"):
        jaxmot.solve_exact(TABLE, [[7, 14], None], constraints=[margin((0, 1), TABLE)])


def test_what_a_solver_cannot_take_points_to_one_that_can():
    fair, seen = [martingale([NARROW, WIDE])], [measured([1], ROW, [1], 1)]
    with pytest.raises(ValueError, match="solve_exact.*solve_entropic"):
        jaxmot.solve(TABLE, constraints=fair)
    with pytest.raises(ValueError, match="only jaxmot.solve_entropic"):
        jaxmot.solve_exact(TABLE, constraints=seen)
    with pytest.raises(ValueError, match="rho must leave one marginal exact"):
        jaxmot.solve_entropic(TABLE, rho=1.0, constraints=fair)
    with pytest.raises(TypeError, match="list of what jaxmot.constraints returns"):
        jaxmot.solve_exact(TABLE, constraints=[TABLE])
    with pytest.raises(TypeError, match="not under jit"):
        jax.jit(lambda own: jaxmot.solve_exact(TABLE, constraints=own))(fair)


def test_the_planner_sees_the_terms_of_constraints():
    chain = costs.graph({(k, k + 1): np.eye(40) for k in range(9)})
    pairs = [margin((i, j), np.ones((40, 40))) for j in range(10) for i in range(j)]
    for solver in (jaxmot.solve_exact, jaxmot.solve_entropic):
        with pytest.raises(ValueError, match="too large.*No call would run"):
            solver(chain, constraints=pairs)
    clouds = costs.pairwise([np.arange(40.0)] * 3)
    with pytest.raises(ValueError, match="cannot hold these constraints"):
        jaxmot.solve_entropic(clouds, constraints=pairs[:1], structure="factored")
