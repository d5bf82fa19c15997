"""Several devices, several processes, and other arithmetic. Each needs a fresh interpreter."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

# A collective holds a thread while it waits, and a simulated device may begin several at once.
THREADS_PER_DEVICE = 8


def start(*arguments, devices):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    if devices > 1:
        environment["PJRT_NPROC"] = str(THREADS_PER_DEVICE * devices)
    return subprocess.Popen(
        [sys.executable, "-m", *arguments],
        cwd=Path(__file__).parents[2],
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def assert_all_pass(processes):
    try:
        for process in processes:
            output, _ = process.communicate(timeout=1500)
            assert process.returncode == 0, output
    finally:
        for process in processes:
            process.kill()


@pytest.mark.versions
def test_calls_are_traced_on_meshes():
    """The part of `meshes.py` that compiles nothing, and that JAX's releases differ on most."""
    path = "tests/support/meshes.py"
    assert_all_pass([start("pytest", "-q", "--tb=short", path, "-k", "traced", devices=4)])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "devices"), [("four_devices", 4), ("meshes", 4), ("like_a_tpu", 1), ("like_a_gpu", 1)]
)
def test_in_a_process_of_its_own(name, devices):
    path = f"tests/support/{name}.py"
    assert_all_pass(
        [start("pytest", "-q", "--tb=short", path, "-k", "not traced", devices=devices)]
    )


@pytest.mark.slow
def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    assert_all_pass(
        [start("tests.support.two_processes", address, rank, devices=1) for rank in "01"]
    )
