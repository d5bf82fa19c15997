"""Every traceable call in both precisions, against float64 answers from the host."""

import itertools
import os
import traceback
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from jaxmot._support.compiling import enable_x64
from tests import answers
from tests.calls import CALLS, CLOUDS

FEW = "solve", "matching_gap"


def checks(quick):
    """Compiling is nearly all of the time, so the cores share it."""
    cases = itertools.product([np.float32, np.float64], FEW if quick else CALLS)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        yield from pool.map(lambda case: _checked(*case), cases)


def _checked(dtype, name):
    row, clouds = {"call": name, "dtype": np.dtype(dtype).name}, CLOUDS[0].astype(dtype)
    try:
        with enable_x64(dtype is np.float64):
            answers.check(name, jax.jit(CALLS[name])(clouds), clouds)
    except Exception:
        return row | {"failure": traceback.format_exc()}
    return row | {"result": "right"}
