"""No error or warning of a public function names an argument that only other functions have."""

import inspect
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxmot
from jaxmot import costs
from jaxmot._problem.status import Code, explained
from tests.release.reading import public_objects

FUNCTIONS = {name: f for name, f in public_objects(jaxmot) if not inspect.isclass(f)}
PARAMETERS = {name: set(inspect.signature(f).parameters) for name, f in FUNCTIONS.items()}
# These are also words of plain English, so they count only where they are given a value.
WORDS = {"cost", "costs", "marginals", "points", "weights", "plan", "problem", "state", "solution"}
WORDS |= {"result", "edges", "axes", "nodes", "count", "function", "free", "images", "history", "x"}
WORDS |= {"indices", "values", "shape", "A", "weight", "table"}

CLOUDS = np.random.default_rng(0).normal(size=(3, 4, 2))
HUGE = np.zeros((9, 3000, 4))
SPARSE = scipy.sparse.eye_array(10**5)
FORBIDDEN = np.full((4, 4, 4), np.inf)

GOOD = {
    "cost": costs.pairwise(CLOUDS),
    "costs": [np.eye(2)],
    "points": CLOUDS,
    "plan": np.ones((4, 4, 4)),
    "images": np.ones((3, 4)),
    "embeddings": CLOUDS,
    "edges": {(0, 1): np.eye(2)},
    "axes": [[0, 1]],
    "fn": costs.euclidean,
    "function": jnp.sum,
    "indices": [[0, 1]],
    "values": [1.0],
    "shape": (2, 2),
    "max_bytes": 1,
    "x": np.ones(2),
    "y": np.ones(2),
    **dict.fromkeys(["problem", "state", "solution", "result"]),
}
BAD = {
    "cost": [
        np.ones(3),
        np.ones((2, 0)),
        np.full((2, 2), np.nan),
        SPARSE,
        np.broadcast_to(0, (3000,) * 4),
        costs.pairwise(HUGE),
        costs.pairwise(np.zeros((2, 10**6, 4))),
        costs.chain(np.zeros((9, 30_000, 4)), closed=True),
    ],
    "costs": [[], [np.ones(3)], [np.eye(2), np.ones((2, 2, 2))]],
    "marginals": [np.ones((3, 4)) * [[1], [2], [3]], np.zeros((3, 4)), -np.ones((3, 4)), [[1]]],
    "points": [CLOUDS[:1], [[], [1]], CLOUDS * np.nan, np.zeros((3, 10**6, 4))],
    "plan": [np.ones((2, 0)), -np.eye(2)],
    "images": [np.ones(3), np.zeros((2, 2)), -np.ones((2, 2))],
    "embeddings": [np.ones(3), np.ones((2, 0, 2)), CLOUDS * np.nan, HUGE, np.zeros((2, 10**6, 4))],
    "edges": [{}, {(0, 1): SPARSE}, dict.fromkeys([(0, 1), (1, 0)], costs.grid([range(10**5)]))],
    "axes": [[], [[np.nan]]],
    "indices": [[[0, 2]], [0, 1]],
    "shape": [2, (2,)],
    "fn": ["l1"],
    "closed": [True],
    "structure": ["none"],
    "method": ["none"],
    "max_entries": [1],
    "init": [[[0]]],
    "free": [[7]],
    "unmatched_cost": [np.inf, [1]],
    "absent_cost": [np.inf],
    **dict.fromkeys(["accuracy", "relative_accuracy", "gamma", "tolerance", "rho"], [-1, [1, 2]]),
    **dict.fromkeys(["max_iterations", "time_limit", "resolution", "spacing", "weights"], [-1]),
}


def foreign(message, name):
    others = set().union(*PARAMETERS.values()) - PARAMETERS[name]
    message = re.sub(r"\b(?:jaxmot|costs)\.\w+(\(.*?\))?", "", message)  # another function's call
    named = lambda word: re.search(rf"\b{word}" + ("=" if word in WORDS else r"\b"), message)
    return sorted(filter(named, others))


def complaints(name, **given):
    function = FUNCTIONS[name]
    parameters = inspect.signature(function).parameters.values()
    needed = {p.name: GOOD[p.name] for p in parameters if p.default is p.empty}
    with warnings.catch_warnings(record=True, action="always") as heard:
        try:
            function(**needed | given)
        except (ValueError, TypeError, AttributeError) as error:
            return [str(error)]
    return [str(warning.message) for warning in heard]


def test_the_check_sees_an_argument_that_is_lacking():
    assert foreign("Give unmatched_cost, or marginals=None", "match") == ["marginals"]
    assert foreign("Totals may differ given a rho", "solve") == ["rho"]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_on_bad_input(name):
    # A barycenter of so few points needs no tensor, and the loss's cost is a function.
    valid = {("barycenter", "max_entries"), ("losses.matching_gap", "cost")}
    for argument in sorted(PARAMETERS[name] & BAD.keys()):
        for value in BAD[argument] * ((name, argument) not in valid):
            for message in complaints(name, **{argument: value}):
                assert foreign(message, name) == [], message


@pytest.mark.parametrize(
    ("name", "given"),
    [
        ("solve_exact", {"cost": FORBIDDEN}),
        ("match", {"cost": FORBIDDEN}),
        ("match", {"cost": np.ones((2, 3))}),
        ("match", {"cost": FORBIDDEN, "absent_cost": 1}),
        (
            "barycenter",
            {
                "points": np.random.default_rng(0).random((5, 6, 4)),
                "accuracy": 1e-9,
                "max_entries": 9,
            },
        ),
        ("costs.chain", {"points": np.zeros((2, 10**5)), "closed": True}),
        ("solve", {"max_iterations": 1}),
        ("solve_entropic", {"max_iterations": 1, "gamma": 1e-3}),
        ("losses.matching_gap", {"tolerance": 1e-12}),
        ("grid_barycenter", {"images": abs(CLOUDS[..., 0]), "tolerance": 1e-12}),
    ],
)
def test_on_problems_that_cannot_be_solved(name, given):
    (message,) = complaints(name, **given)
    assert foreign(message, name) == [], message


@pytest.mark.parametrize(
    "name", ["solve", "solve_entropic", "grid_barycenter", "losses.matching_gap", "pdaam.prepare"]
)
def test_every_status_is_explained_in_the_terms_of_its_function(name, monkeypatch):
    def explain_all(*_, **__):
        has_a_grid = "resolution" in PARAMETERS[name]
        raise ValueError(
            " ".join(explained(c) for c in Code if has_a_grid or c != Code.COARSE_GRID)
        )

    monkeypatch.setattr("jaxmot._problem.inputs.read_cost", explain_all)
    (message,) = complaints(name)
    assert "Infeasible" in message and foreign(message, name) == []


def test_a_cost_and_a_plot_name_only_what_can_be_done():
    with pytest.raises(ValueError, match="max_entries=.*would run: jaxmot.barycenter") as refusal:
        costs.pairwise(HUGE).dense()
    assert "=" not in str(refusal.value).replace("max_entries=", "")
    with pytest.raises(ValueError, match="no history") as refusal:
        jaxmot.plot.convergence(jax.eval_shape(jaxmot.solve, np.eye(2)))
    assert foreign(str(refusal.value), "plot.convergence") == []
