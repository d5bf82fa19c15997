"""What each call in `calls.py` must give, by NumPy and HiGHS in float64. Nothing here compiles."""

import functools
import itertools
import types

import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.special import kl_div, xlogy

from jaxmot._support.platforms import PAIR_EPS
from tests import programs, transcription, truth
from tests.calls import GATE, LIFT, WEIGHTS

TOLERANCE = 1e-3  # that the calls solve to
FIRST, UNIFORM = np.float64(WEIGHTS[0]), np.full(8, 1 / 8)


def check(name, found, clouds):
    """Raise an AssertionError unless the call of this name was right on these clouds."""
    found = jax.device_get(found)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(found)), "a result is not finite"
    ANSWERS[name](found, np.asarray(clouds, float))


def _weights(cost):
    return [FIRST, *(np.full(n, 1 / n) for n in cost.shape[1:])]


def _on_edges(x, edges, table=truth.squared_distances):
    return truth.graph_tensor({(i, j): table(x[i], x[j]) for i, j in edges})


def _chain(x):
    return _on_edges(x, [(0, 1), (1, 2)])


def _cycle(x):
    return _on_edges([*x, x[0] / 2], [(0, 1), (1, 2), (2, 3), (0, 3)])


def _gated(x):
    return np.where(GATE, truth.pairwise_tensor(x), np.inf)


def _sinkhorn(cost, weights, gamma, rho=None):
    """The plan and its value. With `rho`, the entropy is relative to the product of the weights."""
    product = truth.outer_product(weights)
    kernel, power = product * np.exp(-cost / gamma), 1 if rho is None else rho / (rho + gamma)
    scalings = [np.ones(len(p)) for p in weights]
    for _ in range(100_000):
        before = np.concatenate(scalings)
        for k, p in enumerate(weights):
            sums = truth.marginal(kernel * truth.outer_product(scalings), k) / scalings[k]
            scalings[k] = np.divide(p, sums, np.ones(len(p)), where=p > 0) ** power
        if np.abs(np.concatenate(scalings) / before - 1).max() < 1e-9:
            break
    else:
        raise AssertionError("the reference did not converge")
    plan = kernel * truth.outer_product(scalings)
    if rho is None:
        return plan, _cost_of(plan, cost) + gamma * xlogy(plan, plan).sum()
    strayed = sum(kl_div(truth.marginal(plan, k), p).sum() for k, p in enumerate(weights))
    return plan, _cost_of(plan, cost) + gamma * kl_div(plan, product).sum() + rho * strayed


def _cost_of(plan, cost):
    return np.vdot(np.float64(plan), np.where(cost < np.inf, cost, 0))


def _default_gamma(cost, weights):
    return 0.05 * cost[truth.outer_product(weights) > 0].std()


def _assert_follows(loss, value, gradient, x):
    """The value, and the gradient against central differences along two directions."""
    assert_allclose(value, loss(x), rtol=2 * TOLERANCE, atol=2 * TOLERANCE, err_msg="the value")
    for move in np.random.default_rng(0).normal(size=(2, *x.shape)):
        slope = (loss(x + 1e-3 * move) - loss(x - 1e-3 * move)) / 2e-3
        allowed = 10 * TOLERANCE * np.linalg.norm(gradient)
        assert_allclose(np.vdot(gradient, move), slope, atol=allowed, err_msg="the gradient")


def _assert_is_read(read, plan, cost, tolerance):
    assert read["converged"] and read["are_drawn"], "it did not converge, or drew no tuples"
    assert_allclose(read["cost"], _cost_of(plan, cost), rtol=2 * TOLERANCE, err_msg="the cost")
    assert_allclose(read["marginal"], truth.marginal(plan, 0), atol=tolerance)
    assert_allclose(read["pair"], truth.pair_marginal(plan, 0, 2), atol=tolerance)


def _eps(number):
    return max(np.finfo(number.dtype).eps, PAIR_EPS if jax.default_backend() == "tpu" else 0)


def _certified(tensor):
    def answer(found, x):
        cost, eps = tensor(x), _eps(found["cost"])
        truth.assert_certified(types.SimpleNamespace(**found), cost, _weights(cost), eps=eps)
        _assert_is_read(found, found["plan"], cost, 40 * eps)

    return answer


def _with_mass_left_behind(tensor, price=10.0):
    def answer(found, x):
        cost, plan, eps = tensor(x), np.float64(found["plan"]), _eps(found["cost"])
        best, left = truth.partial_optimum(cost, _weights(cost), price), 3 * (1 - plan.sum())
        assert found["lower_bound"] - 1e-9 <= best <= found["cost"] + 1e-9, "the bounds miss"
        assert found["gap"] <= found["accuracy"]
        assert not (truth.outer_sum(found["potentials"]) > cost).any()
        for k, p in enumerate(_weights(cost)):
            assert (truth.marginal(plan, k) <= p + 40 * eps).all()
        _assert_is_read(found | {"cost": found["cost"] - price * left}, plan, cost, 40 * eps)

    return answer


def _subgradient(found, x):
    (value, plan), gradient = found
    best = truth.optimum(truth.pairwise_tensor(x * 1e-2))
    assert best <= value <= 1.01 * best, "the cost is not within 1% above the optimum"
    loss = lambda x: 1e4 * _cost_of(plan, truth.pairwise_tensor(x * 1e-2))
    _assert_follows(loss, 1e4 * value, 1e4 * gradient, x)


def _with_gradient(solved):
    """`solved` gives the cost, the plan and the value."""

    def answer(found, x):
        (value, read), gradient = found
        (cost, plan, _), loss = solved(x), lambda x: _value_and_cost(*solved(x))
        _assert_is_read(read, plan, cost, 2 * TOLERANCE)
        _assert_follows(loss, value, gradient, x)

    return answer


def _value_and_cost(cost, plan, value):
    return value + _cost_of(plan, cost)


def _entropic(tensor, gamma=1.0, rho=None):
    def solved(x):
        weights = _weights(cost := tensor(x))
        return cost, *_sinkhorn(cost, weights, gamma or _default_gamma(cost, weights), rho)

    return _with_gradient(solved)


def _constrained(x):
    """The first point has no weight, so it is left out of the program."""
    dates = [np.tanh(z - z.mean()) * 3**k for k, z in enumerate(x[..., 0] * [[1 / 9], [2], [5]])]
    cost, shape = _chain(x), (7, 8, 8)
    rows = [
        programs.martingale([dates[0][1:], *dates[1:]]),
        programs.margin(shape, [0], FIRST[1:]),
        programs.linear(shape, [2], np.eye(8), upper=0.4),
    ]
    seen = [(programs.linear(shape, [k], LIFT[:, :8])[0], x[k].mean(0), 1.0) for k in (1, 2)]
    plan = programs.entropic_plan(cost[1:], 2.0, *rows, measured=seen)
    misses = sum(np.sum((matrix @ plan.ravel() - b) ** 2) / 2 for matrix, b, _ in seen)
    value = _cost_of(plan, cost[1:]) + 2.0 * xlogy(plan, plan).sum() + misses
    return cost, np.pad(plan, [(1, 0), (0, 0), (0, 0)]), value


def _constraints(found, x):
    (value, (read, multipliers)), gradient = found
    _with_gradient(_constrained)(((value, read), gradient), x)
    missed = x[2].mean(0) - LIFT[:, :8] @ truth.marginal(_constrained(x)[1], 2)
    assert_allclose(multipliers, missed, atol=5 * TOLERANCE, err_msg="the multipliers")


def _images(found, x):
    def solved(x):
        bells = np.exp(-((x[..., None] - np.linspace(-2, 2, 33)) ** 2)).sum(1)
        return truth.star_barycenter(bells[:, 0, :, None] * bells[:, 1, None], 0.01)

    (value, (masses, converged)), gradient = found
    assert converged and np.abs(masses - solved(x)[0]).sum() < 2 * TOLERANCE, "the masses"
    _assert_follows(lambda x: solved(x)[1], value, gradient, x)


def _matching_gap(x):
    cost = truth.pairwise_tensor(x @ LIFT)
    return np.einsum("iii", cost) / 8 - 5.0 * np.log(8) - _sinkhorn(cost, [UNIFORM] * 3, 5.0)[1]


def _divergence(x):
    weights = FIRST, UNIFORM
    gamma = _default_gamma(truth.pairwise_tensor(x[:2]), weights)
    between = _sinkhorn(truth.pairwise_tensor(x[:2]), weights, gamma)[1]
    return (
        between - (_against_itself(x[0], FIRST, gamma) + _against_itself(x[1], UNIFORM, gamma)) / 2
    )


def _against_itself(cloud, weights, gamma):
    """By averaging, since sweeps crawl where the plan is all but diagonal."""
    kernel, scaling = np.exp(-truth.squared_distances(cloud, cloud) / gamma), weights
    for _ in range(100):
        scaling = np.sqrt(scaling * weights / (kernel @ scaling))
    return 2 * gamma * xlogy(weights, scaling).sum()


def _mean_costs(x):
    mean = lambda table, y: _on_edges(y, itertools.combinations(range(3), 2), table).mean()
    shares, tuples = np.array([1, 2, 3]) / 6, np.array([*itertools.product(*x)])
    spread = ((tuples - shares[None] @ tuples) ** 2).sum(2) @ shares
    return (
        mean(functools.partial(cdist, metric="cosine"), x @ LIFT)
        + mean(functools.partial(cdist, metric="cityblock"), x)
        + mean(lambda a, b: 1 / cdist(a, b), x)
        + spread.mean()
        + tuples.prod(1).sum(1).mean()
    )


def _of(loss):
    return lambda found, x: _assert_follows(loss, *found, x)


def _readers(found, x):
    (applied, are_drawn, logs), cost = found, _chain(x)
    plan = _sinkhorn(cost, _weights(cost), 1.0)[0]
    assert are_drawn
    assert_allclose(applied, truth.pair_marginal(plan, 0, 2) @ x[2], atol=2 * TOLERANCE)
    assert_allclose(logs, np.log(truth.pair_marginal(plan, 1, 2)), atol=20 * TOLERANCE)


def _by_hand(found, x):
    cost, uniform = truth.pairwise_tensor(x), [UNIFORM] * 3
    cost, accuracy = (cost - cost.min()) / np.ptp(cost), 1 / np.ptp(cost)
    gamma, smoothed = transcription.regularise(cost, uniform, accuracy)
    dual = transcription.Dual(cost, smoothed, gamma)
    _, second = itertools.islice(transcription.algorithm_1(dual), 2)
    assert found[0] == (transcription.rule(dual, second) <= accuracy / 2)
    assert_allclose(found[1], transcription.algorithm_2(second.average, uniform), atol=1e-4)
    truth.assert_feasible(found[1], None, _eps(found[1]))


def _batch(found, x):
    tensors = map(truth.pairwise_tensor, [x, [x[0], x[1][:4], x[2]]])
    values = [_sinkhorn(cost, truth.weights_of(None, cost.shape), 1.0)[1] for cost in tensors]
    assert_allclose(found, values, atol=2 * TOLERANCE)


_pairs = truth.pairwise_tensor

ANSWERS = {
    "solve": _certified(_pairs),
    "solve, newton": _certified(_pairs),
    "solve, pdaam": _certified(_pairs),
    "solve, sinkhorn": _certified(_pairs),
    "solve, three tables": _certified(_pairs),
    "solve, graph": _certified(_chain),
    "solve, listed": _with_mass_left_behind(_gated),
    "solve, subgradient": _subgradient,
    "entropic": _entropic(_pairs, gamma=None),
    "entropic, newton": _entropic(_pairs),
    "entropic, three tables": _entropic(_pairs),
    "entropic, graph": _entropic(_cycle),
    "entropic, listed": _entropic(_gated, rho=5.0),
    "entropic, quadrature and rho": _entropic(_pairs, rho=5.0),
    "solve, operators and unmatched_cost": _with_mass_left_behind(_chain),
    "constraints": _constraints,
    "grid_barycenter": _images,
    "matching_gap": _of(_matching_gap),
    "divergence": _of(_divergence),
    "readers": _readers,
    "pdaam and round_plan": _by_hand,
    "costs": _of(_mean_costs),
    "batch": _batch,
}
