"""Algorithms 1 to 3 in plain NumPy, in the paper's own scaling λ = −γu, with no fast kernel.

Each `printed` switch restores one of the paper's errors.
"""

import types

import numpy as np
from scipy.special import logsumexp

from tests.truth import marginal, outer_product, outer_sum


def regularise(cost, marginals, accuracy):
    """Lines 1 and 2 of Algorithm 3, for a cost in [0, 1]."""
    smoothing = accuracy / 8 / (4 * cost.ndim)
    smoothed = [(1 - smoothing) * p + smoothing / len(p) for p in marginals]
    return accuracy / (2 * np.log(cost.size)), smoothed


class Dual:
    def __init__(self, cost, marginals, gamma):
        self.cost, self.gamma, self.target = cost, gamma, np.concatenate(marginals)
        self.blocks = np.split(np.arange(len(self.target)), np.cumsum(cost.shape)[:-1])

    def logits(self, point):
        return -(self.cost + outer_sum([point[block] for block in self.blocks])) / self.gamma

    def value(self, point):
        return self.gamma * logsumexp(self.logits(point)) + point @ self.target

    def primal(self, point):
        return np.exp(self.logits(point) - logsumexp(self.logits(point)))

    def residual(self, plan):
        return np.concatenate([marginal(plan, k) for k in range(plan.ndim)]) - self.target

    def gradient(self, point):
        return -self.residual(self.primal(point))

    def objective(self, plan):
        return np.sum(plan * (self.cost + self.gamma * np.log(np.maximum(plan, 1e-300))))

    def minimise_block(self, point, k):
        logits, moved = self.logits(point), point.copy()
        log_marginal = logsumexp(logits, tuple(set(range(logits.ndim)) - {k})) - logsumexp(logits)
        moved[self.blocks[k]] -= self.gamma * (np.log(self.target[self.blocks[k]]) - log_marginal)
        return self.centred(moved)

    def centred(self, point):
        """φ ignores each block's constant, but the length that guides the line search does not."""
        return np.concatenate([point[b] - point[b] @ self.target[b] for b in self.blocks])


def line_search(dual, point, direction, curvature):
    slope = lambda mix: dual.gradient(point + mix * direction) @ direction
    start = slope(0)
    if start >= 0:
        return 0.0, curvature
    length = direction @ direction
    mix = min(-1.4 * start / (curvature * length), 1) if curvature else 1
    (low, low_slope), (high, high_slope) = (0, start), (None, None)
    while True:
        here = slope(mix)
        if mix == 1 if here < 0 else dual.value(point + mix * direction) <= dual.value(point):
            return mix, (here - start) / (mix * length)
        if here < 0:
            low, low_slope = mix, here
        else:
            high, high_slope = mix, here
        if high is None:
            mix = min(1.4 * low / max(1 - low_slope / start, 0.1), 1)
        else:
            root = low + (high - low) * low_slope / (low_slope - high_slope)
            mix = np.clip(1.4 * root, 0.9 * low + 0.1 * high, 0.1 * low + 0.9 * high)


def algorithm_1(dual):
    eta = zeta = np.zeros_like(dual.target)
    total, average, curvature = 0.0, 0.0, 0.0
    while True:
        beta, curvature = line_search(dual, eta, zeta - eta, curvature)
        theta = eta + beta * (zeta - eta)
        gradient = dual.gradient(theta)
        eta = dual.minimise_block(
            theta, np.argmax([gradient[b] @ gradient[b] for b in dual.blocks])
        )
        decrease = dual.value(theta) - dual.value(eta)
        weight = np.roots([gradient @ gradient / 2, -decrease, -decrease * total]).max()
        zeta = zeta - weight * gradient
        average = (weight * dual.primal(theta) + total * average) / (total + weight)
        total += weight
        yield types.SimpleNamespace(beta=beta, eta=eta, total=total, average=average)


def greedy_sinkhorn(dual):
    point = np.zeros_like(dual.target)
    while True:
        yield types.SimpleNamespace(eta=point, average=dual.primal(point))
        moved = [dual.minimise_block(point, k) for k in range(dual.cost.ndim)]
        point = min(moved, key=dual.value)


def rule(dual, state, norm=1.0):
    """The left side of Algorithm 3's stopping rule. As printed, `norm` is 1 for any cost."""
    error = np.abs(dual.residual(state.average)).sum()
    return 2 * norm * error + dual.objective(state.average) + dual.value(state.eta)


def algorithm_2(plan, marginals, printed_loop=False, printed_output=False):
    m = plan.ndim
    for k in range(m - printed_loop):
        shrink = np.minimum(marginals[k] / marginal(plan, k), 1).astype(plan.dtype)
        plan = plan * np.expand_dims(shrink, tuple(set(range(m)) - {k}))
    errors = [p - marginal(plan, k) for k, p in enumerate(marginals)]
    missing = np.abs(errors[-1]).sum()
    if printed_output:
        with np.errstate(all="ignore"):
            return plan + outer_product(errors).astype(plan.dtype) / plan.dtype.type(
                missing ** (m - 1)
            )
    return plan + (missing * outer_product([e / missing for e in errors]) if missing else 0)
