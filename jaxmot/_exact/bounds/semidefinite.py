"""A bound for identical particles, from Khoo and Ying's semidefinite relaxation.

Let n count the particles on each site. For any positive semidefinite S, nᵀSn ≥ 0, so the sum of S
over a configuration's pairs is at least −½ Σ S(x_k, x_k). What remains of the cost, V − S, is
bounded pair by pair. That holds for every S, and the relaxation only serves to find a good one.
"""

from collections.abc import Iterator

import numpy as np

from jaxmot._exact.atoms import Atoms
from jaxmot._exact.bounds.pair import pair_bound
from jaxmot._exact.bounds.parts import InfeasibleError
from jaxmot._exact.budget import Budget
from jaxmot._exact.program.column_generation import Bound
from jaxmot._exact.program.optimise import optimise
from jaxmot._planner import table
from jaxmot._support.worker import checkpoint

LIGHTEST = 1e-2  # of the heaviest site: lighter ones are scaled as if they had this weight
OVERSHOOT = 1.6  # ADMM's over-relaxation
BALANCE_EVERY, SETTLED = 10, 1e-9  # steps; and the residuals at which it ends
MOST_STEPS = 2_000, 100_000  # without a time limit, and with one


def bound(
    matrix: np.ndarray, density: np.ndarray, count: int, factor: np.ndarray | None, budget: Budget
) -> Bound:
    """For S = factor · factorᵀ, or zero."""
    eps, own = np.finfo(float).eps, np.zeros(len(matrix))
    if factor is not None:
        gram = factor @ factor.T
        own = gram.diagonal() * (1 / 2 + count * (len(matrix) + 8) * eps)  # with its rounding
        matrix = matrix * np.where(matrix < 0, 1 + eps, 1 - eps) - (gram + 2 * eps * np.abs(gram))
        matrix = np.minimum(matrix, matrix.T)
    if (
        pair := pair_bound(optimise, matrix, [density] * 2, Budget(deadline=budget.deadline))
    ) is None:
        raise InfeasibleError
    halves = (count - 1) / 2 * np.array(pair.potentials)
    potential = halves.sum(0) - own - 4 * eps * (np.abs(halves).sum(0) + own)
    return Bound.of([potential], [count * density])


def multipliers(
    matrix: np.ndarray, expected: np.ndarray, plan: Atoms, budget: Budget
) -> Iterator[np.ndarray]:
    """Factors of ever better S, by ADMM on Λ = E[n nᵀ], starting from the plan's.

    Λ − diag E[n] has no negative entry, and is zero on forbidden pairs. Λ − E[n] E[n]ᵀ is positive
    semidefinite, with the ones in its kernel. Entries are scaled by the roots of the weights.
    """
    scale = np.sqrt(np.maximum(expected, LIGHTEST * expected.max()))
    allowed, scales, kernel = matrix < np.inf, np.outer(scale, scale), scale / np.linalg.norm(scale)
    lower, mean = np.diag(expected) / scales, np.outer(expected, expected) / scales
    upper, costs = np.where(allowed, np.inf, lower), np.where(allowed, matrix, 0) * scales

    counts = np.zeros((len(plan.masses), len(matrix)))
    np.add.at(counts, (np.arange(len(counts))[:, None], plan.indices), 1)
    cone = counts.T @ (plan.masses[:, None] * counts) / scales
    spread = np.abs(costs - np.median(matrix[allowed]) * scales)[allowed]
    penalty = np.linalg.norm(spread) / np.linalg.norm(cone) or 1.0

    each = table.HOST_STEP / 4 + np.dot(table.HOST_EIGH, [len(matrix) ** 3, len(matrix) ** 2])
    if not budget.affords(each):
        return
    negative = _split(-_smoothed(matrix, plan) * scales, kernel)[1]
    yield negative / scale[:, None]
    most, shown = MOST_STEPS[budget.time_limit is not None], BALANCE_EVERY
    dual = -negative @ negative.T
    for step in range(1, most + 1) if budget.affords(2 * BALANCE_EVERY * each) else ():
        box = np.clip(cone - (dual + costs) / penalty, lower, upper)
        target = cone + OVERSHOOT * (box - cone) + dual / penalty
        centred, negative = _split(target - mean, kernel)
        before, cone = cone, mean + centred + negative @ negative.T
        dual, factor = penalty * (target - cone), np.sqrt(penalty) * negative / scale[:, None]

        primal = np.linalg.norm(box - cone) / np.linalg.norm(cone)
        moved = penalty * np.linalg.norm(cone - before) / (np.linalg.norm(dual) or 1)
        is_last = step == most or max(primal, moved) < SETTLED
        is_last = is_last or not budget.affords(BALANCE_EVERY * each, step * each)
        if is_last or step == shown:
            yield factor
            shown = min(2 * shown, shown + MOST_STEPS[0] // 4)
        if is_last:
            return
        if step % BALANCE_EVERY == 0 and primal and moved:
            penalty *= np.clip(np.sqrt(primal / moved), 1 / 2, 2)


def _split(matrix: np.ndarray, kernel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The matrix with this unit vector in its kernel, and a factor of that one's negative part."""
    checkpoint()
    side = matrix @ kernel - kernel * (kernel @ matrix @ kernel) / 2
    centred = matrix - np.outer(side, kernel) - np.outer(kernel, side)
    values, vectors = np.linalg.eigh(centred)
    return centred, vectors[:, values < 0] * np.sqrt(-values[values < 0])


def _smoothed(matrix: np.ndarray, plan: Atoms) -> np.ndarray:
    """A first S: the cost itself, but levelling off where particles are closer than in the plan."""
    sites, raised = plan.indices[plan.masses.argmax()], matrix - matrix.min()
    level = np.median(np.triu(raised[np.ix_(sites, sites)], 1).max(1)[:-1])
    return np.minimum(raised, 2 * level - level**2 / np.maximum(raised, level or 1))
