"""The benchmarks' own machinery: their peers, their checks, and what they make of a failure."""

import json

import jax
import numpy as np
import pytest

from benchmarks import by_hand, peers, problems, race
from benchmarks.accelerator import __main__ as accelerator
from benchmarks.accelerator import checks, floors
from jaxmot import costs
from tests import answers, truth
from tests.calls import CALLS, CLOUDS


def test_a_peer_is_certified_once_it_has_converged():
    """That goes through private functions, which may change under it."""
    points = problems.gaussians(6, 3)[0]
    cost, epsilon = costs.pairwise(points).dense(), 0.05
    early, late = (peers.mmsinkhorn(points, None, epsilon, count) for count in (1, 5000))
    gap = lambda found: peers.certified_gap(cost, None, found.potentials, epsilon)
    assert 0 <= gap(late) < 3 * epsilon < gap(early)


@pytest.mark.slow
@pytest.mark.parametrize(("m", "way"), [(3, "pairs"), (3, "tensor"), (3, "logs"), (2, "blocks")])
def test_the_loop_by_hand_has_the_value_and_the_gradient(m, way):
    def value(points):
        plan = truth.entropic_plan(tensor := truth.pairwise_tensor(points), [np.ones(8) / 8] * m, 2)
        return np.vdot(plan, tensor + 2 * np.log(plan))

    points, move = np.float64(CLOUDS[:2, :m])
    solver = lambda points: by_hand.solve(list(points), None, 2.0, 500, way, rows=3)
    found = jax.jit(race.with_gradient(solver))(np.float32(points))
    assert found["converged"] and found["value"] == pytest.approx(value(points), abs=1e-3)
    slope = (value(points + 1e-4 * move) - value(points - 1e-4 * move)) / 2e-4
    assert abs(np.vdot(found["gradient"], move) - slope) < 3e-3 * np.linalg.norm(found["gradient"])


def squaring(x, most=None, error=0.0, converged=True):
    return {"value": x**2 + error, "converged": converged}


def raced(ours=squaring, **rivals):
    task = race.Task("3²", (np.float32(3),), race.with_gradient, ours, rivals)
    return {row["solver"]: row for row in race.race(task, rounds=1)}


def test_a_race_times_only_the_settings_that_give_the_answer():
    rows = raced(
        tuned=race.Peer(squaring, [[{"error": 1.0}, {"converged": False}, {"error": 0.0}]]),
        rescued=race.Peer(squaring, [[{"error": np.nan}]], last_resort={"converged": True}),
        wrong=race.Peer(squaring, [[{"error": 1.0}]]),
        broken=race.Peer(squaring, [[{"unknown": 1}]]),
        absent=race.Peer(squaring, [[{}]], package="no_such_package"),
    )
    assert [name for name in rows if "s" in rows[name]] == ["jaxmot", "tuned", "rescued"]
    said = {"tuned": "error=0.0", "wrong": "differs", "broken": "TypeError", "absent": "installed"}
    assert all(words in rows[name]["settings"] for name, words in said.items())


@pytest.mark.parametrize("fault", [{"error": 1.0}, {"converged": False}])
def test_a_race_refuses_an_answer_of_ours_that_is_in_doubt(fault):
    with pytest.raises(race.WrongAnswerError):
        raced(lambda x: squaring(x, **fault), right=race.Peer(squaring, [[{}]]))


def test_the_exit_status_and_the_file_tell_of_a_wrong_call(monkeypatch, tmp_path):
    out, right = tmp_path / "rows.jsonl", CALLS["costs"]
    monkeypatch.setattr(floors, "measured", lambda quick: floors.Rates(1e9, 1e9))
    monkeypatch.setattr(checks, "FEW", ["costs"])
    assert accelerator.main(["checks", "--quick", "--out", str(out)]) == 0

    def cut_off(quick):
        raise KeyboardInterrupt

    monkeypatch.setitem(CALLS, "costs", lambda x: right(x * 1.02))
    assert accelerator.main(["checks", "--quick"]) == 1
    monkeypatch.setitem(accelerator.SECTIONS, "layer", cut_off)
    with pytest.raises(KeyboardInterrupt):
        accelerator.main(["layer", "checks", "--quick", "--out", str(out)])
    rows = [json.loads(line) for line in out.read_text().splitlines()]
    failed = ["failure" in row for row in rows if row["section"] == "checks"]
    assert failed == [False, False, True, True]


def test_a_bound_that_misses_the_optimum_fails_its_check():
    found = jax.device_get(jax.jit(CALLS["solve"])(CLOUDS[0]))
    answers.check("solve", found, CLOUDS[0])
    raised = {"lower_bound": found["cost"], "gap": 0.0}
    raised["potentials"] = (found["potentials"][0] + found["gap"], *found["potentials"][1:])
    with pytest.raises(AssertionError):
        answers.check("solve", found | raised, CLOUDS[0])
