"""Pickles name each class by its module, so a module that has moved stays importable."""

import sys
from collections.abc import Mapping
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any


def keep_importable(moved: Mapping[str, str]) -> None:
    """From each old module to the new ones, which are searched in turn when a name is asked for."""
    for old, new in moved.items():
        parts = old.split(".")
        for end in range(2, len(parts) + 1):
            name = ".".join(parts[:end])
            sys.modules.setdefault(name, ModuleType(name))
        vars(sys.modules[old])["__getattr__"] = partial(_found, new.split())


def _found(modules: list[str], name: str) -> Any:
    for module in modules if name.lstrip("_")[:1].isupper() else ():
        if name in (names := vars(import_module(module))):
            return names[name]
    raise AttributeError(name)
