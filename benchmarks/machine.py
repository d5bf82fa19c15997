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
    versions = {
        own.name.lower().replace("_", "-"): own for own in importlib.metadata.distributions()
    }
    installed = {name: versions[name].version if name in versions else "none" for name in PACKAGES}
    yield row | {"Python": platform.python_version()} | installed
