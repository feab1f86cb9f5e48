"""Opens pickles that name a class by a private module which no longer exists.

Pickle imports the module that it finds named, and asks it for the class. So such a module is made
up here, with nothing in it but its former classes.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# For each former module: where its classes are today, and their former and present names.
_MOVED = {
    "mtaylor.algebra.methods": (
        "algebra.protocol.methods",
        {"ArrayMethods": "ArrayMethods", "Flat": "Flat"},
    ),
    "mtaylor.algebra.stacked": ("algebra.packed.packed_array", {"Stacked": "PackedArray"}),
    "mtaylor.algebra.taylor": ("algebra.number.taylor", {"_TaylorArray": "_TaylorArray"}),
    "mtaylor.tracing.recording": ("tracing.recordings.recording", {"Recording": "Recording"}),
}


class _FormerModules:
    """The last of Python's finders, so it is asked only for modules that no other has found."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        home, names = _MOVED[module.__name__]
        for former, name in names.items():
            setattr(module, former, getattr(importlib.import_module(f"mtaylor.{home}"), name))


sys.meta_path.append(_FormerModules())
