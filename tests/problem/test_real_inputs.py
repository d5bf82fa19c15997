"""Masks, sparse arrays, far origins, and what is said before anything compiles."""

import warnings

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxmot
from jaxmot import costs
from jaxmot._support.compiling import enable_x64
from tests import truth

RNG = np.random.default_rng(0)
CLOUDS, FAR = RNG.normal(size=(3, 16, 2)), np.array([5e5, 1.7e9])
PLAIN, BANNED = RNG.random((8, 8)), RNG.random((8, 8)) < 0.4
PLAIN[np.nonzero(~BANNED)[0][:3], np.nonzero(~BANNED)[1][:3]] = 0  # stored zeros are allowed
MASKED = np.ma.masked_array(np.where(BANNED, 0, PLAIN), BANNED)
SPARSE = scipy.sparse.coo_array((PLAIN[~BANNED], np.nonzero(~BANNED)), PLAIN.shape)


@pytest.mark.parametrize(
    "cost",
    [
        MASKED,
        costs.graph({(0, 1): list(MASKED)}),
        SPARSE,
        scipy.sparse.csr_matrix(SPARSE),
        costs.graph({(0, 1): SPARSE}),
        costs.graph({(1, 0): MASKED.T}),
    ],
    ids=["masked", "masked rows", "coo", "csr matrix", "sparse edge", "masked edge"],
)
def test_masked_and_missing_entries_are_forbidden(cost):
    best = truth.optimum(np.where(BANNED, np.inf, PLAIN))
    assert jaxmot.solve_exact(cost).cost == pytest.approx(best)
    solution = jaxmot.solve(cost)
    assert solution.lower_bound <= best <= solution.cost
    assert not solution.plan[BANNED].any()
    assert not jaxmot.solve_entropic(cost).plan[BANNED].any()


def test_masks_survive_integers_and_padding():
    whole = np.ma.masked_array([[0, 5], [7, 1]], [[True, False], [False, False]])
    assert jaxmot.solve_exact(whole).cost == 6
    assert np.isinf(jaxmot.batch.pad([whole, SPARSE])[0][:, :2, :2]).tolist() == [
        whole.mask.tolist(),
        BANNED[:2, :2].tolist(),
    ]


def test_a_mask_on_anything_but_a_cost_is_refused():
    hidden = np.ma.masked_array([1.0, 2.0], [True, False])
    for call, name in [
        (lambda: costs.pairwise([hidden, [1.0]]), r"points\[0\]"),
        (lambda: costs.pairwise([[hidden, hidden], [[1.0, 1.0]]]), r"points\[0\]"),
        (lambda: jaxmot.barycenter(np.ma.stack([hidden.data, hidden])), r"points\[1\]"),
        (lambda: jaxmot.solve(np.eye(2), [None, hidden]), r"marginals\[1\]"),
        (lambda: costs.barycentric([[0], [1]], hidden), "weights"),
        (lambda: jaxmot.round_plan(MASKED), "plan"),
    ]:
        with pytest.raises(ValueError, match=f"{name} has masked entries"):
            call()
    assert costs.pairwise([np.ma.masked_array([1.0]), [3.0]]).dense() == 4


@pytest.mark.parametrize(
    "make",
    [
        costs.pairwise,
        costs.barycentric,
        costs.coulomb,
        lambda x: costs.pairwise(x, costs.euclidean),
    ],
)
def test_built_in_costs_are_the_same_wherever_the_origin_is(make):
    near = (CLOUDS + FAR) - FAR
    with enable_x64(True):
        exact = np.asarray(make(near).dense())
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(make(near + FAR).dense(), exact, rtol=1e-6)
        through_jit = jax.jit(lambda cost: cost.dense())(make(near + FAR))
    np.testing.assert_allclose(through_jit, exact, rtol=1e-4)


def test_close_points_keep_their_digits_far_from_all_others():
    points = np.concatenate([CLOUDS[:, :8], CLOUDS[:, 8:] + 1e6], 1)
    np.testing.assert_allclose(
        costs.pairwise(points).dense(), truth.pairwise_tensor(points), rtol=1e-6
    )


def test_digits_that_are_lost_all_the_same_are_warned_of():
    own = lambda x, y: abs(x - y).sum()
    for call in [
        lambda x: costs.pairwise(x, own).dense(),
        lambda x: costs.from_function(own, x[:2]).dense(),
        jax.grad(lambda x: costs.pairwise(x).dense().sum()),
        lambda x: jax.jit(lambda y: costs.pairwise([x[0], y]).dense())(x[1]),
    ]:
        with pytest.warns(UserWarning, match=r"points\[0\] lies near 5e\+05.*origin") as caught:
            call(CLOUDS + FAR)
        assert caught[0].filename == __file__
        with warnings.catch_warnings(action="error"):
            call(CLOUDS)


@pytest.mark.parametrize(
    "solve", [jaxmot.solve, jaxmot.solve_entropic, jaxmot.solve_exact, jaxmot.pdaam.prepare]
)
def test_bad_values_are_refused_before_anything_compiles(solve, caplog):
    cost, points = np.ones((7, 3, 2)), np.ones((3, 11, 5))
    with jax.log_compiles():
        for arguments, message in [
            ((cost * np.nan,), "cost must be"),
            ((cost, [None, [1, -1, 1], None]), r"marginals\[1\] must be"),
            ((costs.pairwise(points), [[1] * 11, [2] * 11, None]), "equal, positive totals"),
            ((costs.pairwise(points * np.inf),), r"points\[0\] must be finite"),
        ]:
            with pytest.raises(ValueError, match=message):
                solve(*arguments)
        with pytest.raises(ValueError, match="accuracy must be"):
            jaxmot.solve(costs.pairwise(points), accuracy=-1)
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("solve", [jaxmot.solve, jaxmot.solve_entropic, jaxmot.solve_exact])
def test_a_refusal_does_not_advise_what_was_done(solve):
    for cost in (costs.pairwise(np.zeros((2, 10**6, 4))), np.broadcast_to(0, (10**5, 10**5))):
        with pytest.raises(MemoryError, match="too large") as refusal:
            solve(cost)
        assert ("costs.pairwise" in str(refusal.value)) == isinstance(cost, np.ndarray)
