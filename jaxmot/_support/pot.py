"""POT's compiled network simplex, without the rest of POT.

Importing the package would load PyTorch and TensorFlow, and fails on a development build of JAX.
POT's own switches for that would also take those backends from the user, for the whole process.
"""

import functools
import importlib
import importlib.util
import sys
import threading
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType

NAME = "ot.lp.emd_wrap"
STAND_IN = "jaxmot._pot"  # the package that it is loaded as a part of

_loading = threading.Lock()


@functools.cache
def network_simplex() -> ModuleType:
    with _loading:
        return importlib.import_module(NAME) if "ot" in sys.modules else _loaded_alone()


def _loaded_alone() -> ModuleType:
    if (package := importlib.util.find_spec("ot")) is None:
        raise ModuleNotFoundError("The exact solvers need POT: pip install pot", name="ot")
    folders = [str(Path(root, "lp")) for root in package.submodule_search_locations or ()]
    spec = PathFinder.find_spec(f"{STAND_IN}.lp.emd_wrap", folders)
    assert spec is not None and spec.loader is not None
    # It imports one function from its package. A process has one copy of a compiled module, so a
    # later `import ot` gets this one too, and must find the real function behind it.
    utils = sys.modules[f"{STAND_IN}.utils"] = ModuleType(f"{STAND_IN}.utils")
    vars(utils)["dist"] = lambda *given, **named: sys.modules["ot.utils"].dist(*given, **named)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    # Cython has listed it under its real name, so `import ot` would not bind it to its package.
    sys.modules.pop(NAME, None)
    module.__name__, module.__package__ = NAME, NAME.rpartition(".")[0]
    return module
