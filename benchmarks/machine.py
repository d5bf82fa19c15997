"""What a run was measured on."""

import importlib.metadata
import os
import platform
import re
from pathlib import Path

import jax

PACKAGES = "jax", "ott-jax", "pot", "highspy"


def setup():
    described = Path("/proc/cpuinfo").read_text() if platform.system() == "Linux" else ""
    cpu = re.search(r"model name\s*: (.*)", described)
    hardware = f"{cpu[1] if cpu else platform.machine()}, {os.cpu_count()} cores"
    row = {"hardware": hardware, "device": jax.devices()[0].device_kind}
    yield row | {"Python": platform.python_version()} | {name: _version(name) for name in PACKAGES}


def _version(package):
    return next((own.version for own in importlib.metadata.distributions(name=package)), "none")
