"""Algorithms 1 and 3 against the paper: its lemmas, its rates and our corrections to it."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import jaxmot
from jaxmot import pdaam
from jaxmot._paper import aam
from jaxmot._paper.duals import KernelDual
from jaxmot._paper.regularisation import iteration_bound
from tests import families, transcription, truth

pytestmark = pytest.mark.usefixtures("float64")
SHAPE = (6, 4, 5)


def unit_problem(kind="random", seed=0):
    cost, marginals = families.problem(SHAPE, cost=kind, seed=seed)
    return (cost - cost.min()) / np.ptp(cost), marginals


def both_sides(kind, accuracy):
    cost, marginals = unit_problem(kind)
    gamma, smoothed = transcription.regularise(cost, marginals, accuracy)
    return pdaam.prepare(cost, marginals, accuracy), transcription.Dual(cost, smoothed, gamma)


def states(problem):
    state = pdaam.init(problem)
    while True:
        state = pdaam.step(problem, state)
        yield state


def multipliers(state):
    """η in the paper's scaling."""
    return -np.concatenate([row[:n] for row, n in zip(state.potentials, SHAPE, strict=True)])


def dual_solution(dual):
    start = np.zeros_like(dual.target)
    found = minimize(dual.value, start, jac=dual.gradient, method="BFGS", options={"gtol": 1e-10})
    return np.concatenate([found.x[block] - found.x[block].mean() for block in dual.blocks])


# At the smaller ε the first kernel underflows even in float64, and must be rebuilt many times.
@pytest.mark.parametrize(("kind", "accuracy"), [("random", 0.05), ("geometric", 0.002)])
def test_every_step_agrees_with_the_transcription(kind, accuracy):
    problem, dual = both_sides(kind, accuracy)
    pairs = zip(states(problem), transcription.algorithm_1(dual), strict=False)
    for fast, plain in itertools.islice(pairs, 80):
        assert fast.iterate.mix == pytest.approx(plain.beta, abs=1e-5)
        assert dual.gamma * fast.iterate.total_weight == pytest.approx(plain.total, rel=1e-5)
        assert dual.value(multipliers(fast)) == pytest.approx(dual.value(plain.eta), abs=1e-7)
        np.testing.assert_allclose(pdaam.plan(problem, fast), plain.average, atol=1e-6)
    assert accuracy > 0.01 or fast.anchor.potentials.any()


def test_sinkhorn_agrees_with_the_transcription():
    cost, marginals = unit_problem()
    dual = both_sides("random", 0.05)[1]
    steps = enumerate(transcription.greedy_sinkhorn(dual), 1)
    count, last = next((t, s) for t, s in steps if transcription.rule(dual, s) <= 0.025)
    solution = jaxmot.solve(cost, marginals, accuracy=0.05, method="sinkhorn")
    assert solution.iterations == count
    expected = transcription.algorithm_2(last.average, marginals)
    np.testing.assert_allclose(solution.plan, expected, atol=1e-9)


def test_the_pieces_in_a_while_loop_are_the_method():
    cost, marginals = unit_problem()

    @jax.jit
    def by_hand(cost):
        problem = pdaam.prepare(cost, marginals, 0.05)
        going = lambda state: ~pdaam.should_stop(problem, state)
        state = jax.lax.while_loop(going, lambda s: pdaam.step(problem, s), pdaam.init(problem))
        return state.iteration, jaxmot.round_plan(pdaam.plan(problem, state), marginals)

    iterations, plan = by_hand(cost)
    solution = jaxmot.solve(cost, marginals, accuracy=0.05, method="pdaam")
    assert iterations == solution.iterations
    np.testing.assert_allclose(plan, solution.plan, atol=1e-6)
    assert np.isnan(by_hand(cost * np.nan)[1]).all()


@pytest.mark.parametrize("block", range(3))
def test_lemma_2_minimises_a_block_exactly(block):
    problem, plain = both_sides("random", 0.5)
    state, weights = pdaam.init(problem), problem.regularised.smoothed
    dual = KernelDual(state.anchor, weights, state.kernel)
    point = jnp.where(weights > 0, np.random.default_rng(0).normal(size=weights.shape), 0)
    moved, decrease = dual.minimise_block(point, dual.evaluate(point), block)
    before, after = (-plain.gamma * np.asarray(u)[np.asarray(weights) > 0] for u in (point, moved))
    np.testing.assert_allclose(plain.gradient(after)[plain.blocks[block]], 0, atol=1e-14)
    assert plain.gamma * decrease == pytest.approx(plain.value(before) - plain.value(after))


@pytest.mark.parametrize("kind", ["random", "geometric", "tied", "grid"])
def test_invariants_and_the_rates_of_theorem_3(kind):
    problem, dual = both_sides(kind, 0.1)
    m, smoothness, radius = 3, 3 / dual.gamma, np.linalg.norm(dual_solution(dual))
    previous = np.inf
    for t, state in enumerate(itertools.islice(states(problem), 150), 1):
        plan, value = np.asarray(pdaam.plan(problem, state)), dual.value(multipliers(state))
        total, error = dual.gamma * state.iterate.total_weight, np.linalg.norm(dual.residual(plan))
        gap = dual.objective(plan) + value
        assert value <= previous + 1e-13
        assert total >= t**2 / (4 * m * smoothness)
        assert gap <= -total / 2 * error**2 + 1e-12
        assert gap <= dual.gamma * state.iterate.gap + 1e-12  # the running bound that the rule uses
        assert gap <= 2 * m * smoothness * radius**2 / t**2
        assert error <= 8 * m * smoothness * radius / t**2
        previous = value


class LeastNorm:
    """The dual of: minimise ‖x‖²/2 subject to Mx = b, with the rows of M in blocks."""

    def __init__(self, matrix, target):
        self.matrix, self.target = jnp.asarray(matrix), jnp.asarray(target)

    def evaluate(self, point):
        x = -jnp.tensordot(point, self.matrix, 2)
        value, gradient = jnp.vdot(point, self.target) + x @ x / 2, self.target - self.matrix @ x
        return aam.Evaluation(value, gradient, x @ x / 2 + value, x, jnp.array(True))

    def minimise_block(self, point, at, block):
        move = jnp.linalg.solve(self.matrix[block] @ self.matrix[block].T, at.gradient[block])
        return point.at[block].add(-move), move @ at.gradient[block] / 2

    def accumulate(self, total, at, weight):
        return total + weight * at.primal


def test_algorithm_1_solves_a_problem_that_is_not_transport():
    rng = np.random.default_rng(0)
    matrix, target = rng.normal(size=(4, 3, 20)), rng.normal(size=(4, 3))
    rows, dual, t = matrix.reshape(12, 20), LeastNorm(matrix, target), 400
    start = aam.init(jnp.zeros((4, 3)), jnp.zeros(20))
    state = jax.lax.fori_loop(0, t, lambda _, state: aam.step(dual, state), start)
    x = state.primal_sum / state.total_weight
    radius = np.linalg.norm(np.linalg.solve(rows @ rows.T, target.ravel()))
    bound = 8 * 4 * np.linalg.norm(rows, 2) ** 2 * radius / t**2
    assert np.linalg.norm(rows @ x - target.ravel()) <= bound
    np.testing.assert_allclose(x, np.linalg.pinv(rows) @ target.ravel(), atol=1e-3)


def test_theorem_8_gives_the_default_cap():
    cost, marginals = unit_problem()
    coarse, fine = (
        iteration_bound(pdaam.prepare(cost, marginals, e).regularised) for e in (0.1, 0.01)
    )
    assert jaxmot.solve(cost, marginals, accuracy=0.01, method="pdaam").iterations < int(fine)
    assert fine / coarse == pytest.approx(10, rel=0.1)  # of order 1/ε
    assert fine == pytest.approx(np.sqrt(128 * 3**4 * 5 * np.log(5)) / 0.01, rel=0.1)


def test_correction_the_stopping_rule_weighs_the_marginals_by_the_cost():
    cost, marginals = unit_problem()
    gamma, smoothed = transcription.regularise(cost, marginals, 0.05)
    dual = transcription.Dual(100 * cost, smoothed, 100 * gamma)
    printed = next(s for s in transcription.algorithm_1(dual) if transcription.rule(dual, s) <= 2.5)
    best = truth.optimum(100 * cost, marginals)
    assert np.vdot(transcription.algorithm_2(printed.average, marginals), 100 * cost) > best + 5

    small = jaxmot.solve(cost, marginals, accuracy=0.05, method="pdaam")
    large = jaxmot.solve(100 * cost, marginals, accuracy=5.0, method="pdaam")
    assert large.cost <= best + 5
    assert large.iterations == small.iterations


def test_correction_gamma_sums_the_logarithms_of_the_sizes():
    cost, marginals = unit_problem()
    gamma = pdaam.prepare(cost, marginals, 0.1).regularised.gamma
    assert gamma == pytest.approx(0.1 / (2 * np.log(SHAPE).sum()))
    assert all(gamma != pytest.approx(0.1 / (2 * 3 * np.log(n))) for n in SHAPE)


@pytest.mark.parametrize(
    ("cost", "accuracy"),
    [(np.ones((1, 1, 1)), 0.1), (np.full(SHAPE, 3.0), 0.1), (unit_problem()[0], 1e3)],
    ids=["one tuple", "constant cost", "accuracy over the range"],
)
def test_correction_gamma_is_guarded(cost, accuracy):
    solution = jaxmot.solve(cost, accuracy=accuracy, method="pdaam")
    assert solution.converged
    truth.assert_certified(solution, cost)


def test_correction_the_greedy_choice_ranges_over_all_m_blocks():
    # With n = 2 < m, the printed range never reaches the only block that is wrong.
    marginals = [[0.5, 0.5]] * 3 + [[0.9, 0.1]]
    problem = pdaam.prepare(np.zeros((2,) * 4), marginals, 0.1)
    point = pdaam.step(problem, pdaam.init(problem)).iterate.point
    assert np.ptp(point, axis=1) == pytest.approx([0, 0, 0, np.log(9)], abs=0.1)


def test_correction_phi_is_minimised_with_the_sign_of_equation_8():
    problem, dual = both_sides("random", 0.1)
    state = next(s for s in states(problem) if pdaam.should_stop(problem, s))
    objective = dual.objective(np.asarray(pdaam.plan(problem, state)))
    value = dual.value(multipliers(state))
    assert abs(objective + value) <= 0.05
    assert objective - value > 0.05  # with the sign of (3) the rule would not have fired


def test_correction_lemma_5_needs_gamma_and_not_half_of_it():
    marginals, gamma = [np.array([1e-4, 1 - 1e-4])] * 2, 1.0
    dual = transcription.Dual(np.zeros((2, 2)), marginals, gamma)
    radius = np.linalg.norm(dual_solution(dual))
    assert -gamma / 2 * np.log(1e-4) < radius <= -gamma * np.log(1e-4)  # √(mn)/2 is 1 here
