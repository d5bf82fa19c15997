"""Direct calls share their programs at every size. These tests count what is compiled."""

import collections
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmot
from jaxmot import constraints, costs, losses, solve_entropic
from jaxmot._costs.reading import read_cost
from jaxmot._planner.padding import grow
from jaxmot._planner.planner import Solver, Task, plan
from jaxmot._planner.sharing import PAIR_RUNGS
from jaxmot._structures.arithmetic import SUM
from jaxmot._structures.graphs.filled import FilledEdge
from jaxmot._structures.tensors.dense import Dense, DenseKernel
from tests import truth
from tests.planner.counting import counted

SOLVERS = {"jit(_solve)", "jit(_searched)"}
KEY = jax.random.key(0)


def clouds(sizes, dimension=3, seed=0):
    rng = np.random.default_rng(seed)
    return [np.float32(rng.normal(0.3 * k, 1, (n, dimension))) for k, n in enumerate(sizes)]


def program_of(cost, solver, **more):
    """What a direct call's solver is compiled for."""
    task = Task(solver, direct_shape=cost.shape, **more)
    form = plan(cost, task)[0]
    return type(form), form.has_working_set, form.padded_shape(task)


@pytest.mark.parametrize("solver", [Solver.ENTROPIC, Solver.CERTIFIED])
@pytest.mark.parametrize("m", [2, 3, 4, 10])
def test_sizes_within_a_factor_of_three_are_planned_onto_two_programs(m, solver):
    rng = np.random.default_rng(m)
    for least in np.geomspace(2, 1000, 16).astype(int):
        draws = [*rng.integers(least, 3 * least + 1, (8, m)), *np.outer([1, 2, 3], [least] * m)]
        made = (costs.chain(clouds(sizes, rng.integers(2, 7))) for sizes in draws)
        assert len({program_of(cost, solver) for cost in made}) <= 2


def test_padding_is_weighed_against_the_work_and_the_memory():
    def growth(cost, **more):
        shape = program_of(cost, Solver.ENTROPIC, **more)[2]
        return np.prod(np.divide(shape, cost.shape))

    tensor = lambda n: read_cost(np.broadcast_to(np.float32(0), (n,) * 3))
    assert growth(tensor(33)) > 4 and 1 < growth(tensor(250)) <= 1.35 and growth(tensor(601)) == 1
    assert growth(costs.pairwise(clouds((700, 700))), max_entries=700**2) == 1
    assert program_of(costs.pairwise(clouds((3, 3000))), Solver.ENTROPIC)[2][0] < 1000


def value(make, **options):
    return lambda points: solve_entropic(make(points), **options).value


CALLS = {
    "two clouds": (2, value(costs.pairwise)),
    "rho": (2, value(costs.pairwise, gamma=1.0, rho=[5.0, None])),
    "a chain": (4, value(costs.chain, gamma=1.0)),
    "solve": (2, lambda points: jaxmot.solve(costs.pairwise(points)).cost),
    "a gradient": (2, jax.grad(value(costs.pairwise, gamma=1.0))),
    "a divergence": (2, lambda x: jax.grad(lambda y: losses.divergence([y, x[1]]))(x[0])),
    "a matching gap": (2, lambda x: losses.matching_gap(np.stack([x[0], x[0] + 0.1]))),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "rho")) for name in CALLS]
)
def test_twenty_calls_compile_the_solver_twice(name, compilations):
    (m, call), rng, least = CALLS[name], np.random.default_rng(0), 90
    jax.clear_caches()
    for n in np.linspace(least, 3 * least, 20).astype(int):
        sizes = [n, *rng.integers(least, n + 1, m - 1)]
        assert np.isfinite(jax.tree.leaves(call(clouds(sizes, rng.integers(4, 13))))[0]).all()
    assert sum(program in SOLVERS for program in compilations) == 2
    if "gradient" not in name and "divergence" not in name:  # where JAX adds slopes of each size
        assert len(compilations) < 30, collections.Counter(compilations)


def test_constraints_of_other_sizes_compile_nothing(compilations):
    for count, n in enumerate((4, 7, 9)):
        compilations.clear()
        table = np.random.default_rng(n).random((n, n + 1)) + 0.1
        fitted = solve_entropic(
            np.zeros((n, n + 1, 3)), gamma=1.0, constraints=[constraints.margin((0, 1), table)]
        )
        np.testing.assert_allclose(fitted.pair_marginal(0, 1), table, rtol=1e-2)
        assert bool(compilations) == (count == 0)


def read_everything(result, i, j, count, columns):
    values = np.random.default_rng(count).normal(size=(result.shape[j], *columns))
    pair, logs = result.pair_marginal(i, j), result.log_pair_marginal(i, j)
    drawn, partners = result.sample(KEY, count), result.partners(KEY, i)
    return values, pair, logs, result.marginal(i), result.apply(i, j, values), drawn, partners


@pytest.mark.versions
@pytest.mark.parametrize(
    "make", [costs.chain, lambda x: costs.pairwise(x[:2])], ids=["chain", "two"]
)
def test_readers_serve_any_size_node_count_and_columns(make, compilations):
    first = solve_entropic(make(clouds((9, 12, 7, 11))), gamma=1.0)
    for pair in (0, 1), (1, 0):
        read_everything(first, *pair, 70_000, (2,))
    first.apply(0, -1, np.ones(first.shape[-1]))

    compilations.clear()
    result = solve_entropic(make(clouds((13, 5, 8, 6), seed=1)), gamma=1.0)
    edges = list(itertools.pairwise(range(len(result.shape))))
    asked = zip(edges + [edge[::-1] for edge in edges], (0, 1, 33, 500, 9, 90_000), strict=False)
    read = {
        (i, j): read_everything(result, i, j, count, [(), (3,), (130,)][count % 3])
        for (i, j), count in asked
    }
    far = result.pair_marginal(-1, 0)
    assert not compilations

    tensor = np.asarray(result.plan, float)
    np.testing.assert_allclose(far, truth.pair_marginal(tensor, tensor.ndim - 1, 0), atol=1e-6)
    for (i, j), (values, pair, logs, marginal, carried, drawn, partners) in read.items():
        expected = truth.pair_marginal(tensor, i, j)
        np.testing.assert_allclose(pair, expected, atol=1e-6)
        np.testing.assert_allclose(logs, np.log(expected), atol=1e-4)
        np.testing.assert_allclose(marginal, expected.sum(1), atol=1e-6)
        np.testing.assert_allclose(carried, expected @ values, atol=1e-5)
        assert (tensor[*np.asarray(drawn).T] > 0).all() and (np.asarray(partners) >= 0).all()
        assert np.array_equal(np.asarray(partners)[:, i], np.arange(result.shape[i]))


def listed(sizes):
    tuples = np.unique(np.random.default_rng(0).integers(0, sizes, (600, len(sizes))), axis=0)
    return solve_entropic(costs.listed(tuples, np.cos(tuples).sum(1), sizes), gamma=1.0)


def on_clouds(make, **options):
    return lambda sizes: solve_entropic(make(clouds(sizes, 2)), gamma=3.0, **options)


def cycle(points):
    return costs.chain(points, closed=True)


FACTORED = {
    "ThreeTablesKernel": (
        on_clouds(costs.pairwise, structure="factored", max_entries=120),
        (3,) * 4,
    ),
    "ProductKernel": (on_clouds(cycle, structure="factored"), (7,) * 5),
    "JunctionKernel": (on_clouds(cycle), (3, 4, 3, 2, 3)),
    "TreeKernel": (on_clouds(costs.chain, structure="factored"), (3, 4, 4, 4, 4)),
    "QuadratureKernel": (on_clouds(costs.barycentric, structure="quadrature"), (3, 5, 2, 4)),
    "SparseKernel": (listed, (6,) * 4),
}


@pytest.mark.parametrize(
    "kind", [pytest.param(own, marks=[pytest.mark.slow] * ("Three" not in own)) for own in FACTORED]
)
def test_every_factored_plan_is_read_at_any_node_by_the_same_programs(kind, compilations):
    solved, sizes = FACTORED[kind]
    result, m = solved(sizes), len(sizes)
    assert type(result._plan.kernel).__name__ == kind
    plan = np.asarray(jax.jit(lambda own: own.plan)(result), float)
    keys = list(jax.random.split(KEY, 300))
    result.partners(KEY, 0), result.pair_marginal(0, 1), result.pair_marginal(1, 3)

    compilations.clear()
    pairs = {pair: result.pair_marginal(*pair) for pair in itertools.permutations(range(m), 2)}
    draws = [np.stack([np.asarray(result.partners(key, k)) for key in keys]) for k in range(m)]
    assert not compilations
    logs = {pair: result.log_pair_marginal(*pair) for pair in pairs}
    # Only edges that are not stored need programs: one for each way in which they can meet.
    assert len(compilations) <= (9 if kind == "TreeKernel" else 4), collections.Counter(
        compilations
    )

    for (i, j), found in pairs.items():
        expected = truth.pair_marginal(plan, i, j)
        np.testing.assert_allclose(found, expected, atol=1e-5)
        np.testing.assert_allclose(np.exp(logs[i, j]), expected, atol=1e-5)
    for k, drawn in enumerate(draws):
        counts = np.zeros(plan.shape)
        np.add.at(counts, tuple(drawn.reshape(-1, m).T), 1)
        expected = len(keys) * plan / plan.sum(tuple({*range(m)} - {k}), keepdims=True)
        for i, j in itertools.combinations(range(m), 2):
            seen, mean = (truth.pair_marginal(own, i, j) for own in (counts, expected))
            assert (np.abs(seen - mean) <= 5 * np.sqrt(mean) + 3).all()


def test_a_sample_of_many_runs_follows_the_plan():
    result = solve_entropic(costs.chain(clouds((9, 12, 7, 11))), gamma=1.0)
    drawn = np.asarray(result.sample(KEY, 200_000))
    counts = np.zeros((9, 11))
    np.add.at(counts, (drawn[:, 0], drawn[:, 3]), 1)
    expected = len(drawn) * np.asarray(result.pair_marginal(0, 3))
    assert (
        drawn.shape == (200_000, 4) and (abs(counts - expected) < 5 * (expected + 1) ** 0.5).all()
    )


@pytest.mark.slow
def test_ten_marginals_of_an_unstored_plan_take_one_program(compilations):
    sizes = range(30, 40)
    result = solve_entropic(costs.chain(clouds(sizes)), gamma=1.0, structure="factored")
    assert not result._plan.kernel.is_stored
    compilations.clear()
    for k, n in enumerate(sizes):
        np.testing.assert_allclose(result.marginal(k), np.full(n, 1 / n), atol=1e-3)
    assert len(compilations) == 1


@pytest.mark.versions
@pytest.mark.parametrize("sizes", [(700, 680), (190, 230, 185)], ids=["corners", "strips"])
def test_skipping_the_padding_of_large_clouds_changes_no_result(sizes):
    """The plan is checked against its own potentials, in float64."""
    points, gamma = clouds(sizes, 11), 2.0
    result = solve_entropic(costs.chain(points), gamma=gamma)
    tables = itertools.starmap(truth.squared_distances, itertools.pairwise(map(np.float64, points)))
    scalings = [np.exp(np.float64(f) / gamma) for f in result.potentials]
    kernels = [np.exp(-table / gamma) for table in tables]
    onward = scalings[1] * (kernels[1] @ scalings[2] if len(sizes) > 2 else 1)
    pair = scalings[0][:, None] * kernels[0] * onward
    assert (
        result.converged and sum(abs(pair.sum(1 - k) - 1 / sizes[k]).sum() for k in (0, 1)) < 1.1e-3
    )
    np.testing.assert_allclose(result.pair_marginal(0, 1), pair, rtol=1e-3, atol=1e-12)
    np.testing.assert_allclose(result.apply(0, 1, points[1]), pair @ points[1], atol=1e-6)

    slope = jax.grad(lambda x: solve_entropic(costs.chain([x, *points[1:]]), gamma=gamma).value)
    expected = 2 * (pair.sum(1)[:, None] * points[0] - pair @ points[1])
    np.testing.assert_allclose(slope(points[0]), expected, atol=1e-5)


@pytest.mark.versions
@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_each_platform_sums_a_padded_matrix_whole(platform):
    rng, side, counts = np.random.default_rng(0), PAIR_RUNGS[2], np.int32([1100, 700])
    matrix = grow(rng.random(counts, np.float32), (side, side))
    rows = rng.random((2, side), np.float32)

    def sums(matrix, rows):
        edge = FilledEdge(matrix[None], jnp.int32(0), jnp.asarray(counts), lambda stored: stored)
        cost = Dense((matrix,), matrix.shape).filled_to(jnp.asarray(counts))
        swept = cost.for_sweeps(DenseKernel(matrix)).sweep(rows, None) / rows
        return *swept, edge.contract(SUM, rows[1], 1), edge.contract(SUM, rows[0], 0)

    found = counted(sums, matrix, rows, platform=platform)[0]
    np.testing.assert_allclose(found, [matrix @ rows[1], rows[0] @ matrix] * 2, rtol=1e-5)


def test_padding_leaves_a_pair_marginal_that_fits_readable():
    cost = costs.pairwise(clouds((90, 90), 5))
    result = solve_entropic(cost, gamma=1.0, structure="factored", max_entries=90**2)
    np.testing.assert_allclose(result.pair_marginal(0, 1).sum(1), np.full(90, 1 / 90), atol=1e-4)


@pytest.mark.slow
def test_a_padded_chain_is_certified():
    points = clouds((190, 230, 185), 2)
    solution, best = jaxmot.solve(costs.chain(points)), jaxmot.solve_exact(costs.chain(points))
    assert solution.converged and solution.lower_bound <= best.cost <= solution.cost
    edges = (solution.pair_marginal(k, k + 1) for k in (0, 1))
    tables = itertools.starmap(truth.squared_distances, itertools.pairwise(points))
    paid = sum(np.sum(np.float64(pair) * table) for pair, table in zip(edges, tables, strict=True))
    assert best.cost * (1 - 1e-5) <= paid <= solution.cost


def test_a_call_gives_the_same_bits_whatever_ran_before():
    def bits():
        result = solve_entropic(costs.chain(clouds((9, 12, 7, 11))), gamma=1.0)
        return [
            np.asarray(x).tobytes()
            for x in (result.value, *result.potentials, result.sample(KEY, 9))
        ]

    jax.clear_caches()
    first = bits()
    jax.clear_caches()
    solve_entropic(costs.chain(clouds((50, 12, 40, 3), 5)), gamma=0.3).sample(KEY, 99)
    assert bits() == first


def test_a_plain_derivative_pads_and_cuts_in_every_mode():
    x, y = clouds((5, 7))
    read = lambda x: solve_entropic(costs.pairwise([x, y]), gamma=1.0, tolerance=1e-6).plan[0]
    step = np.random.default_rng(0).normal(size=x.shape).astype(np.float32)
    expected = (read(x + 1e-2 * step) - read(x - 1e-2 * step)) / 2e-2
    for jacobian in jax.jacfwd, jax.jacrev:
        found = jnp.tensordot(jacobian(read)(x), step, 2)
        np.testing.assert_allclose(found, expected, atol=2e-4)
    compiled_later = jax.jit(jax.linearize(read, x)[1])
    np.testing.assert_allclose(compiled_later(step), expected, atol=2e-4)


def test_a_distance_that_overflows_is_refused():
    x, y = clouds((5, 7))
    x[0] = 1e30
    with pytest.raises(ValueError, match="overflow"):
        solve_entropic(costs.pairwise([x, y]), gamma=1.0)
