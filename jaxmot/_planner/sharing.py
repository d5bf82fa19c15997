"""The shapes that direct calls are padded to, so that calls of different sizes share a program.

A direct call is a solve that runs once, and compiling takes far longer than most solves. So it is
given the coarsest shape whose extra work nobody would wait for.
"""

import itertools
import math
from collections.abc import Callable, Iterator

from jaxmot._planner import table
from jaxmot._support.arrays import Shape

# Any sizes within a factor of three lie on at most two of these rungs. The last step is short
# because the waste of a step grows with its square. A tree wastes that on each of its edges, so
# its long steps end sooner.
PAIR_RUNGS = 208, 640, 1920, 3072
TREE_RUNGS = 18, 56, 170, 512, 1536, 3072
STEP = 3

DIMENSION_RUNGS = 2, 8, 32, 128, 512, 2048
FINEST = 5  # the leading bits that the finest rounding of a size keeps

# In entries:
SMALL = 2**15  # a pass this short is mostly overhead, so all smaller problems share one cube
SMALL_GRAPH, MOST_ADDED = 2**18, 2**22  # that evening a graph may always reach, and may never add
SHORT = 2**9  # of a list of tuples
DRAWN = 2**22  # that a sampler reads in a few milliseconds
SHORTEST_DRAW = 2**10  # that it would read in the time that one tuple's random numbers take

# How many times evening a graph may multiply its work: if it is stored, and if it is not.
EVEN_TABLES, EVEN_BLOCKS = 4, 1.5

Size = Callable[[Shape], int]  # what a form's work grows with, at a shape


def round_up(count: int, step: int) -> int:
    return -(-count // step) * step


def _with_bits(count: int, bits: int) -> int:
    return round_up(count, 1 << max((count - 1).bit_length() - bits, 0))


def _on_a_rung(count: int, rungs: Shape) -> int:
    return next((rung for rung in rungs if rung >= count), _with_bits(count, 0))


def is_mostly_overhead(entries: int) -> bool:
    """Of a pass over so many."""
    return entries <= SMALL


def spare_seconds(work: float) -> float:
    """What a direct call may add to its own work, to share a program."""
    return min(max(table.SPARE, table.SPARE_SHARE * work), table.SPARE_SHARE * table.COMPILE)


def is_spare(seconds: float) -> bool:
    """Whether a direct reader may work so much longer, to serve other nodes by the same program."""
    return seconds <= table.SPARE


def rung_shape(shape: Shape, size: Size) -> Shape | None:
    """Of two clouds or a tree of clouds, unless they are too large or too unlike in size."""
    rungs, m = PAIR_RUNGS if len(shape) == 2 else TREE_RUNGS, len(shape)
    small = max((rung for rung in rungs if is_mostly_overhead(size((rung,) * m))), default=rungs[0])
    if max(shape) <= small:
        return (small,) * m
    if max(shape) > rungs[-1] or size((max(shape),) * m) > STEP**2 * size(shape):
        return None
    return (_on_a_rung(max(shape), rungs),) * m


def corners_of(shape: Shape) -> Shape:
    """The sides of the squares that halve a large pair's matrix, down to the rung below it."""
    steps = dict(itertools.pairwise(PAIR_RUNGS[:0:-1]))
    if len(shape) > 2 or shape[0] != shape[1] or shape[0] not in steps:
        return ()
    sides = (_with_bits(round(shape[0] * 0.5 ** (k / 2)), FINEST) for k in (1, 2))
    return tuple(side for side in sides if side > steps[shape[0]])


def shared_shape(shape: Shape, size: Size, work: float, most: float, rungs: Shape = ()) -> Shape:
    """The coarsest that a call of so many seconds can spare, with a size of at `most` that."""
    allowed = min(size(shape) * (1 + spare_seconds(work) / max(work, table.EXP)), most)
    rungs = rungs or (PAIR_RUNGS if len(shape) == 2 else TREE_RUNGS)
    return next((sizes for sizes in _coarse_to_fine(shape, rungs) if size(sizes) <= allowed), shape)


def _coarse_to_fine(shape: Shape, rungs: Shape) -> Iterator[Shape]:
    side = int((SMALL + 0.5) ** (1 / len(shape)))
    if len(shape) > 2 and max(shape) <= side:
        yield (side,) * len(shape)
    roundings = [tuple(_on_a_rung(n, rungs) for n in shape)]
    roundings += [tuple(_with_bits(n, bits) for n in shape) for bits in range(FINEST + 1)]
    for sizes in roundings:
        yield from ((max(sizes),) * len(shape), sizes)


def shared_dimension(dimension: int, work: float) -> int:
    """For points whose table takes so many seconds."""
    return shared_shape((dimension,), math.prod, work, math.inf, DIMENSION_RUNGS)[0]


def shared_length(count: int) -> int:
    """Of a list, which grows by a quarter at most unless it is short."""
    return _with_bits(max(count, SHORT), 3)


def even_shape(shape: Shape, entries: Size, most: int) -> Shape:
    """All sizes alike, if a graph's `entries` do not grow too much by that. Also under `jit`."""
    own, even = entries(shape), (max(shape),) * len(shape)
    limit = min(max(min(EVEN_TABLES * own, own + MOST_ADDED), SMALL_GRAPH), most)
    return even if entries(even) <= limit else shape


def shared_count(count: int, shape: Shape, is_stored: bool) -> int:
    """The tuples that one run of a sampler draws. A plan that is not stored runs it only once."""
    usual = max(DRAWN // max(sum(shape), SHORTEST_DRAW), max(shape) // 8, 1)
    return usual if is_stored or count <= usual else _with_bits(count, 2)
