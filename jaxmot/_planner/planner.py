"""Pick the form that a cost is solved in: the quickest of those that fit.

The planner knows no cost and no form. A cost lists its forms, and each form estimates itself.
"""

import abc
import enum
import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeVar

from jaxmot._planner import table
from jaxmot._planner.blocks import fits_the_cache
from jaxmot._planner.limits import MAX_ENTRIES, TooLargeError, host_memory, size_of
from jaxmot._support.advice import takes
from jaxmot._support.arrays import Shape

STRUCTURES = ("auto", "dense", "factored", "quadrature")

MOST_VISITS = 2**10  # tuples that one pass may visit, for each of max_entries
USUAL_STEPS = 256  # of conjugate gradients
SEARCH_SHARE = 0.2  # of a proof's time, that may go to a search which could spare it
SEARCH_GAP = 1e-4  # relative: about the least that more effort brings a search to
GUESS_SHARE = 0.1  # of that effort, where it can hardly do more than give the proof a start
OVERRUN = 10  # times the time limit: a longer proof would get nowhere in it


class Solver(enum.Enum):
    """Its function, its usual iterations and stages, and the calls that one program serves."""

    CERTIFIED = "solve", 250, 6, 30
    ENTROPIC = "solve_entropic", 30, 4, 1000  # a layer runs at every step of training
    EXACT = "solve_exact", 0, 0, 1

    def __init__(self, function: str, iterations: int, stages: int, calls: int):
        self.function, self.calls = function, calls
        self.iterations, self.stages = iterations, stages


class Task(NamedTuple):
    """What a call asks for, as far as that bears on the form."""

    solver: Solver
    structure: str = "auto"
    max_entries: int = MAX_ENTRIES
    method: str = "annealed"
    marginals: Sequence[Any] = ()
    gamma: Any = None
    resolution: int | None = None
    effort: float = 1.0  # in the solver's usual work
    listing: bool = False  # whether an exact solver must list tuples, or cap potentials
    terms: tuple[tuple[int, ...], ...] = ()  # the nodes of each term that constraints add
    direct_shape: Shape = ()  # the user's, if the call is direct and shares programs with others


class Estimate(NamedTuple):
    work: float  # seconds for one solve
    setup: float  # seconds for the first one alone, mostly to compile


class Form(abc.ABC):
    """One way to store a cost."""

    structure: ClassVar[str]  # the value of `structure=` that asks for it
    is_exhaustive: ClassVar[bool] = True  # if not, it is searched, and may end without a proof

    @property
    @abc.abstractmethod
    def entries(self) -> int:
        """The numbers that it stores."""

    @property
    def visits(self) -> int:
        """The entries that one pass evaluates."""
        return self.entries

    @property
    def only_reads(self) -> bool:
        """Whether a pass evaluates nothing but what is stored."""
        return self.visits <= self.entries

    @property
    def host_bytes(self) -> int:
        return table.HOST_BYTES * self.entries

    @property
    def is_sure(self) -> bool:
        """False if only the running program can tell whether the form is accurate enough."""
        return True

    def is_last_resort(self, task: Task) -> bool:
        """Whether it has a drawback that no speed makes up for."""
        return False

    def rung(self, task: Task) -> Shape | None:
        """The shape that it shares with direct calls of all like sizes, if it has one."""
        return None

    def with_terms(self, task: Task) -> Self | None:
        """With room for the task's terms, if it can have that. Potentials hold those of a node."""
        lone = task.solver is not Solver.EXACT and all(len(nodes) < 2 for nodes in task.terms)
        return self if lone else None

    @abc.abstractmethod
    def estimate(self, solver: Solver) -> Estimate: ...

    @abc.abstractmethod
    def too_large(self) -> str:
        """The start of a refusal."""

    def fits(self, task: Task) -> bool:
        if self.visits // MOST_VISITS > task.max_entries or self.entries > task.max_entries:
            return False
        return task.solver is not Solver.EXACT or self.host_bytes <= host_memory()

    def seconds(self, task: Task) -> float:
        """For each call, with its share of the setup."""
        work, setup = self.estimate(task.solver)
        over = table.BYTES * self.entries > table.BUDGET
        return (task.effort * work + setup / task.solver.calls) * (table.OVER_BUDGET if over else 1)


F = TypeVar("F", bound=Form, covariant=True)


class Plannable(Protocol[F]):
    @property
    def _advice(self) -> str:
        """How to end a refusal if no call would run, other than a search."""

    @property
    def _other_calls(self) -> Sequence[str]:
        """Functions besides the three solvers that would run for it."""

    def _forms(self, task: Task) -> Sequence[F]: ...


def plan(cost: Plannable[F], task: Task) -> tuple[F, F | None]:
    """The form to use, and one to fall back on if that is not sure."""
    offered = _offered(cost, task)
    if not (fitting := [form for form in offered if form.fits(task)]):
        raise TooLargeError(_refusal(min(offered, key=_needs), cost, task))
    # To name a structure is to ask for its leanest form.
    lean = lambda form: task.structure != "auto" and form.entries
    drawbacks = lambda form: (not form.is_exhaustive, form.is_last_resort(task))
    # A program that serves all like sizes spares more compiling than any other form could repay.
    rank = lambda form: (drawbacks(form), lean(form), not form.rung(task), form.seconds(task))
    best = min(fitting, key=rank)
    sure = min((form for form in fitting if form.is_sure), key=rank, default=best)
    if best is sure:
        return best, None
    # Both are then compiled, and either is as likely to run.
    (work, setup), (sure_work, _) = best.estimate(task.solver), sure.estimate(task.solver)
    pays = (sure_work - work) / 2 > setup / task.solver.calls
    return (best, sure) if pays else (sure, None)


class Search(NamedTuple):
    form: Any
    effort: float  # the seconds to plan for, beyond a first plan and a first bound
    is_last: bool  # if not, an exhaustive form follows unless the search suffices


def plan_search(
    cost: Plannable, task: Task, time_limit: float | None, relative_accuracy: float
) -> Search | None:
    """What an exact solver tries first, if anything."""
    fitting = [form for form in _forms(cost, task) if form.fits(task) and not form.is_exhaustive]
    rank = lambda form: (form.is_last_resort(task), form.seconds(task))
    if (search := min(fitting, key=rank, default=None)) is None:
        return None
    proof, limit = plan(cost, task)[0], time_limit or math.inf
    seconds = proof.seconds(task)
    if not proof.is_exhaustive or seconds > (OVERRUN * limit if time_limit else table.REACH):
        return Search(search, math.inf if time_limit else table.EFFORT, is_last=True)
    may_spare = not search.is_last_resort(task) and search.seconds(task) < SEARCH_SHARE * seconds
    if seconds <= limit and not may_spare:
        return None
    effort = min(SEARCH_SHARE * min(seconds, limit), table.EFFORT)
    may_suffice = relative_accuracy >= SEARCH_GAP or limit < math.inf
    return Search(search, effort if may_suffice else GUESS_SHARE * effort, is_last=False)


def _forms(cost: Plannable[F], task: Task) -> Sequence[F]:
    forms = cost._forms(task)
    return list(filter(None, (form.with_terms(task) for form in forms))) if task.terms else forms


def _offered(cost: Plannable[F], task: Task) -> list[F]:
    offered = [form for form in _forms(cost, task) if task.structure in ("auto", form.structure)]
    if not offered and task.terms:
        raise ValueError(
            f"structure={task.structure!r} cannot hold these constraints with this cost. It can "
            "run with structure='auto'."
        )
    if not offered:
        needs = {
            "factored": "a cost that is a sum over pairs: costs.pairwise, barycentric or graph",
            "quadrature": "squared distances in up to three dimensions: costs.barycentric, or "
            "costs.pairwise with its default fn",
        }
        raise ValueError(
            f"structure={task.structure!r} needs {needs[task.structure]}. This cost can run with "
            "structure='auto'."
        )
    return offered


def _needs(form: Form) -> int:
    return max(form.entries, form.visits // MOST_VISITS)


def _refusal(form: Form, cost: Plannable, task: Task) -> str:
    limit = f"the limit of {'max_entries=' * takes('max_entries')}{task.max_entries}"
    if form.entries > task.max_entries:
        why = f"{size_of(form.entries)}, over {limit}"
    elif _needs(form) > task.max_entries:
        why = f"one pass visits over {MOST_VISITS} tuples for each entry of {limit}"
    else:
        why = f"it needs more than this machine's {host_memory() / 2**30:.3g} GiB of memory"

    calls, searches = [] if task.terms else list(cost._other_calls), 0
    for solver in (Solver.ENTROPIC, Solver.EXACT) if task.terms else Solver:
        usual = Task(solver, terms=task.terms)
        if fitting := [other for other in _forms(cost, usual) if other.fits(usual)]:
            searches += not any(other.is_exhaustive for other in fitting)
            method = ", method='annealed'" * (task.method != usual.method and solver is task.solver)
            calls.append(f"jaxmot.{solver.function}(cost{method})")
    needs = _needs(form)
    would_fit = needs > task.max_entries and table.HOST_BYTES * needs < host_memory()
    if would_fit and takes("max_entries"):
        calls.append(f"this call with max_entries={needs}")
    ending = f"These would run: {'; '.join(calls)}" if calls else "No call would run"
    return f"{form.too_large()}: {why}. {ending}." + f" {cost._advice}." * (len(calls) == searches)


def can_prove(cost: Plannable, task: Task, asked: bool) -> bool:
    """Whether an exhaustive form fits and, unless a proof was `asked` for, is quick."""
    quick = lambda form: asked or form.seconds(task) <= table.PATIENCE
    return any(f.is_exhaustive and f.fits(task) and quick(f) for f in cost._forms(task))


def is_brief(form: Form, solver: Solver) -> bool:
    """Whether a direct call gains by code that is quicker to compile.

    The layer runs as fast on that if it only reads tables. Cold stages that evaluate their entries,
    or that lead to a certificate, can take twice as long.
    """
    work, setup = form.estimate(solver)
    return (1 if form.only_reads and solver is not Solver.CERTIFIED else 100) * work < setup


def repays_compiling(seconds: float) -> bool:
    """Whether work on the host takes longer than compiling a solver to shorten it."""
    return seconds > table.COMPILE


def repays_coarsening(tuples: int) -> bool:
    """Whether pricing them takes longer than starting a solve on the host."""
    return tuples > table.HOST_BLOCK


def repays_storing(entries: int, dimension: int) -> bool:
    """Whether to keep a matrix of distances on the host, in place of a product in every pass."""
    return dimension * table.PRODUCT > table.READ and table.HOST_BYTES * entries < table.BUDGET / 2


def assigns_quickly(entries: int) -> bool:
    """Whether SciPy's assignment is no slower than the network simplex."""
    return entries < table.ASSIGNS_UP_TO


def fits_the_effort(products: int) -> bool:
    """Whether so many terms of matrix products are a small part of a search's default effort."""
    return products * table.PRODUCT < table.EFFORT / 3


def factors_quickly(rows: int) -> bool:
    """Whether a square matrix on the host may be factored, for a result that was not asked for."""
    return rows**3 * table.PRODUCT < table.PATIENCE / 2


def solves_directly(unknowns: int, is_stored: bool) -> bool:
    """Whether to factor a Hessian, in place of conjugate gradients.

    Of a kernel that is not stored, each row of the Hessian takes a pass.
    """
    return fits_the_cache(unknowns**2) if is_stored else unknowns <= USUAL_STEPS


def repays_interior(rows: int, columns: int) -> bool:
    """Whether a simplex on the whole program takes longer than starting some dozen Newton steps."""
    pivot = table.HOST_PIVOT[0] + table.HOST_PIVOT[1] * columns
    return 4 * rows * pivot > 30 * table.HOST_STEP


def eliminates_quickly(rows: int, beside: int) -> bool:
    """Whether rows that are joined to so many others may be taken out of a linear system."""
    fits = table.HOST_BYTES * rows * beside < host_memory() / 2
    return fits and factors_quickly(round(max(rows * beside**2, beside**3) ** (1 / 3)))


def most_atoms(m: int, max_entries: int) -> int:
    """That a plan on the host may have."""
    return min(table.BUDGET // table.HOST_BYTES, max_entries) // m


def preconditions_whole(rows: int) -> bool:
    """Whether to multiply each two rows of a constraint. That is cheaper than as many steps."""
    return rows * table.PRODUCT <= USUAL_STEPS * table.READ


def lockstep_group(entries: int) -> int:
    """How many members of a batch to run together on a CPU. Eight tiny ones share a cache."""
    return 8 if 64 * entries <= table.CPU_BLOCK else 1
