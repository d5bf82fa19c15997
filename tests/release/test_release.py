"""Programs written against the release keep working, and the results that it pickled still open."""

import json
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmot
from tests.release import reading

HERE = Path(__file__).parent
INTERFACE = json.loads((HERE / "interface.json").read_text(encoding="utf-8"))
VALUES = dict(np.load(HERE / "values.npz"))
RESULTS = sorted({key.split("/")[0] for key in VALUES} - {"costs"})


def load(name):
    return pickle.loads((HERE / f"{name}.pickle").read_bytes())


def test_every_released_name_takes_the_same_arguments():
    now = reading.interface(jaxmot)
    positional = lambda parameters: [p for p in parameters if p[1] != "KEYWORD_ONLY"]
    for name, released in INTERFACE.items():
        assert positional(now[name])[: len(positional(released))] == positional(released), name
        assert [p for p in released if p not in now[name]] == [], name
        assert all(p[2] != "_empty" for p in now[name] if p not in released), name


@pytest.mark.parametrize("name", RESULTS)
def test_a_pickled_result_has_the_same_values(name):
    result = load(name)
    assert type(result) is getattr(jaxmot, type(result).__name__)
    assert repr(result).startswith(type(result).__name__)
    copies = [result, pickle.loads(pickle.dumps(result))]
    if hasattr(result, "status"):
        copies.append(jax.jit(lambda x: x)(result))
        assert result.sample(jax.random.key(0), 3).shape[-2:] == (3, len(result.shape))
    for copy in copies:
        found = {f"{name}/{key}": value for key, value in reading.read(copy).items()}
        assert found.keys() == {key for key in VALUES if key.startswith(f"{name}/")}
        for key, value in found.items():
            np.testing.assert_allclose(value, VALUES[key], rtol=2e-6, atol=1e-9, err_msg=key)


def test_a_pickled_cost_has_the_same_values():
    for name, cost in load("costs").items():
        np.testing.assert_allclose(cost.dense(), VALUES[f"costs/{name}"], rtol=2e-6)
