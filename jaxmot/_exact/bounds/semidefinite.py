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
    semidefinite, with the ones in its kernel. Each entry is scaled by the roots of its sites' weights.
    """
    scale = np.sqrt(np.maximum(expected, LIGHTEST * expected.max()))
    allowed, scales, kernel = matrix < np.inf, np.outer(scale, scale), scale / np.linalg.norm(scale)
    lower, mean = np.diag(expected) / scales, np.outer(expected, expected) / scales
    upper, costs = np.where(allowed, np.inf, lower), np.where(allowed, matrix, 0) * scales

    counts = np.zeros((len(plan.masses), len(matrix)))
    np.add.at(counts, (np.arange(len(counts))[:, None], plan.indices), 1)
    cone = counts.T @ (plan.masses[:, None] * counts) / scales
    spread = np.abs(costs - np.median(matrix[allowed]) * scales)[allowed]
    penalty, dual = np.linalg.norm(spread) / np.linalg.norm(cone) or 1.0, np.zeros_like(cone)

    each = table.HOST_STEP / 4 + np.dot(table.HOST_EIGH, [len(matrix) ** 3, len(matrix) ** 2])
    most, shown = MOST_STEPS[budget.time_limit is not None], BALANCE_EVERY
    for step in range(1, most + 1) if budget.affords(BALANCE_EVERY * each) else ():
        checkpoint()
        box = np.clip(cone - (dual + costs) / penalty, lower, upper)
        target = cone + OVERSHOOT * (box - cone) + dual / penalty
        centred = target - mean
        side = centred @ kernel - kernel * (kernel @ centred @ kernel) / 2
        centred -= np.outer(side, kernel) + np.outer(kernel, side)
        values, vectors = np.linalg.eigh(centred)
        negative = vectors[:, values < 0] * np.sqrt(-values[values < 0])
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
