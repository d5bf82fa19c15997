"""The normal equations A diag(d) Aᵀ y = r of a program, factored one group of rows at a time.

Groups that are given the same nodes are block diagonal until a neighbour is eliminated. So the
many rows of a martingale cost next to nothing, and a chain costs as much as its links.
"""

import collections
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from jaxmot._constraints.rows import Rows
from jaxmot._exact.constrained.program import Margins, Program
from jaxmot._support.worker import checkpoint

# For each two groups, in the order of their elimination, the parts of a sum.
Blocks = dict[tuple[int, int], list[np.ndarray]]


class Span(NamedTuple):
    """Some groups, side by side."""

    places: dict[int, slice]
    rows: np.ndarray  # in the program

    @classmethod
    def of(cls, groups: Sequence[int], program: Program) -> "Span":
        rows = [np.r_[program.groups[a].place] for a in groups]
        ends = itertools.pairwise(itertools.accumulate(map(len, rows), initial=0))
        places = dict(zip(groups, itertools.starmap(slice, ends), strict=True))
        return cls(places, np.concatenate([np.arange(0), *rows]))


class Front(NamedTuple):
    own: Span  # the groups that are eliminated together
    later: Span  # those that they are joined to by then
    blocks: int  # on the diagonal of its own matrix


def fronts_of(program: Program) -> list[Front]:
    """By least degree. Neighbours go together if they are given the same nodes and have not filled
    in, or if they have and their other neighbours are the same.
    """
    rows, steps, full = [group.rows for group in program.groups], list[Any](), set[int]()
    joined = {a: set[int]() for a in range(len(rows))}
    for a, b, _ in _pairs(program, list(joined)):
        joined[a], joined[b] = joined[a] | {b}, joined[b] | {a}

    def step(a: int) -> tuple[set[int], set[int]]:
        own = {a} if a in full else {b for b in joined[a] - full if rows[b].given == rows[a].given}
        return own, set[int]().union(*map(joined.__getitem__, own)) - own

    while joined:
        own, later = min(map(step, joined), key=lambda x: sum(rows[b].lower.size for b in x[1]))
        joined = {b: x | later if b in later else x for b, x in joined.items() if b not in own}
        joined = {b: x - own for b, x in joined.items()}
        blocks = 1 if own <= full else rows[min(own)].lower[0].size
        follows = steps and steps[-1][0] <= full and steps[-1][1] == later | own
        steps.append((own | (steps.pop()[0] if follows else own), later, blocks))
        full |= later
    order = [a for own, *_ in steps for a in sorted(own)]
    span = lambda groups: Span.of(sorted(groups, key=order.index), program)
    return [Front(span(own), span(later), blocks) for own, later, blocks in steps]


def _pairs(program: Program, order: list[int]) -> Iterator[tuple[int, int, int]]:
    for t in range(len(program.tables)):
        own = [a for a in order if t in program.groups[a].signs]
        yield from ((a, b, t) for a, b in itertools.combinations_with_replacement(own, 2))


class Normal:
    """Raises `LinAlgError` once rounding has made the matrix indefinite."""

    def __init__(self, program: Program, fronts: list[Front], weights: np.ndarray, ridge: float):
        groups, self.steps = program.groups, list[Any]()
        margins = list(map(Margins, program.tables, program.parts(weights)))
        blocks: Blocks = collections.defaultdict(list)
        for a, b, t in _pairs(program, [a for front in fronts for a in front.own.places]):
            block = _block(groups[a].rows, groups[b].rows, margins[t])
            blocks[a, b].append(block if groups[a].signs[t] == groups[b].signs[t] else -block)
        slack = np.zeros(program.count)
        slack[program.loose] = weights[program.ends[-1] :]
        for a, group in enumerate(groups):
            blocks[a, a] = [np.sum(blocks[a, a], 0)]
            diagonal = np.einsum("grr->rg", blocks[a, a][0])
            diagonal += slack[group.place].reshape(diagonal.shape)
            diagonal += ridge * diagonal + (diagonal == 0)
        for front in fronts:
            checkpoint()
            self._eliminate(front, blocks)

    def _eliminate(self, front: Front, blocks: Blocks) -> None:
        own, later, count = front
        root: _Diagonal | _Full
        if count > 1:
            root = _Diagonal(_on_the_diagonal(blocks, own, count))
        else:
            root = _Full(_gathered(blocks, own, own))
        scaled = root.solve(_gathered(blocks, own, later)) if later.places else None
        self.steps.append((own.rows, later.rows, root, scaled))
        if scaled is not None:
            update = blas.dsyrk(-1.0, scaled.T, lower=True).T  # its upper triangle is all we read
            for b, c in itertools.combinations_with_replacement(later.places, 2):
                blocks[b, c].append(update[later.places[b], later.places[c]])

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        vector = rhs.copy()
        for own, later, root, scaled in self.steps:
            vector[own] = solved = root.solve(vector[own, None])[:, 0]
            if scaled is not None:
                vector[later] -= blas.dgemv(1.0, scaled.T, solved)
        for own, later, root, scaled in reversed(self.steps):
            left = vector[own]
            if scaled is not None:
                left -= blas.dgemv(1.0, scaled.T, vector[later], trans=1)
            vector[own] = root.solve(left[:, None], transposed=True)[:, 0]
        return vector


def _taken(blocks: Blocks, rows: Span, columns: Span) -> Iterator[tuple[slice, slice, np.ndarray]]:
    """Their parts, out of `blocks`. Of a span with itself, that is the upper triangle."""
    for (a, first), (b, second) in itertools.product(rows.places.items(), columns.places.items()):
        yield from ((first, second, part) for part in blocks.pop((a, b), ()))


def _gathered(blocks: Blocks, rows: Span, columns: Span) -> np.ndarray:
    matrix = np.zeros((len(rows.rows), len(columns.rows)))
    for first, second, part in _taken(blocks, rows, columns):
        view = matrix[first, second]
        if part.ndim == 3:
            view = np.einsum("rgsg->grs", view.reshape(-1, len(part), part.shape[2], len(part)))
        view += part
    return matrix


def _on_the_diagonal(blocks: Blocks, own: Span, count: int) -> np.ndarray:
    matrices = np.zeros((count, *2 * [len(own.rows) // count]))
    within = lambda place: slice(place.start // count, place.stop // count)
    for first, second, part in _taken(blocks, own, own):
        matrices[:, within(first), within(second)] += part
    return matrices


class _Full:
    """Cholesky's factor. Solving with it may overwrite the right-hand sides."""

    def __init__(self, matrix: np.ndarray):
        self.lower, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True, clean=False)
        if failed:
            raise np.linalg.LinAlgError

    def solve(self, matrix: np.ndarray, transposed: bool = False) -> np.ndarray:
        if matrix.shape[1] == 1:
            return blas.dtrsv(self.lower, matrix[:, 0], lower=True, trans=transposed)[:, None]
        options = {"side": 1, "lower": True, "trans_a": not transposed, "overwrite_b": True}
        return blas.dtrsm(1.0, self.lower, matrix.T, **options).T


class _Diagonal:
    """The same, of one small block for each tuple of the given nodes."""

    def __init__(self, blocks: np.ndarray):
        if blocks.shape[1] == 1:
            self.inverse = blocks**-0.5
        else:
            self.inverse = np.linalg.inv(np.linalg.cholesky(blocks.mT))

    def solve(self, matrix: np.ndarray, transposed: bool = False) -> np.ndarray:
        count, size, _ = self.inverse.shape
        if size == 1:
            return np.multiply(matrix, self.inverse[:, 0], out=matrix)
        solved = np.empty(matrix.shape)
        given, out = (x.reshape(size, count, -1).swapaxes(0, 1) for x in (matrix, solved))
        np.matmul(self.inverse.mT if transposed else self.inverse, given, out=out)
        return solved


def _block(first: Rows, second: Rows, margins: Margins) -> np.ndarray:
    """Between two groups. If both are given the same nodes, it is one block for each tuple."""
    if first is second:
        return first.gram(margins[first.nodes])
    nodes = tuple(sorted({*first.nodes, *second.nodes}))
    axes = lambda own: list(map(nodes.index, own))
    given, r, s = sorted({*first.given, *second.given}), len(nodes), len(nodes) + 1
    operands: list[Any] = [margins[nodes], axes(nodes)]
    for rows, label in ((first, r), (second, s)):
        if rows.coefficients is not None:
            operands += [rows.coefficients, [label, *axes(rows.over)]]
    labels = [own[0] for own in operands[3::2]]
    is_product = any(not own.given and own.over for own in (first, second))
    sums = np.einsum(*operands, [*labels, *axes(given)], optimize=is_product)
    sums = sums.reshape(len(first.lower), len(second.lower), *sums.shape[len(labels) :])
    if first.given == second.given:
        sums = np.einsum(sums, [r, s, *axes(given)], [*axes(first.given), r, s])
        return sums.reshape(-1, *sums.shape[-2:])
    places = [r, *axes(first.given), s, *axes(second.given)], [r, s, *axes(given)]
    if len(given) == len(first.given) + len(second.given):
        return np.einsum(sums, *places[::-1]).reshape(first.lower.size, -1)
    # Two rows meet only where they agree on the nodes that both are given.
    block = np.zeros(first.lower.shape + second.lower.shape)
    np.einsum(block, *places)[:] = sums
    return block.reshape(first.lower.size, -1)
