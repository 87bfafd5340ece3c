"""Packages whose names are imported on first use, so that the command starts quickly.

A package lists its public names once, as imports in ``__init__.pyi``. Type checkers and editors
read that file as a stub, and `attach` reads it at run time, as Scientific Python's SPEC 1 does.
"""

import ast
import sys
from collections.abc import Callable, Collection
from importlib import import_module
from pathlib import Path


def attach(
    package: str, submodules: Collection[str] = ()
) -> tuple[Callable[[str], object], Callable[[], list[str]], list[str]]:
    """A package's ``__getattr__``, ``__dir__`` and ``__all__``. ``submodules`` load lazily too."""
    module = sys.modules[package]
    stub = ast.parse(Path(str(module.__file__)).with_suffix(".pyi").read_bytes())
    imports = (node for node in stub.body if isinstance(node, ast.ImportFrom))
    homes = {alias.name: str(node.module) for node in imports for alias in node.names}

    def find(name: str) -> object:
        if name in submodules:
            return import_module(f"{package}.{name}")
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        value = getattr(import_module(homes[name]), name)
        setattr(module, name, value)
        return value

    public = [name for name in homes if name not in submodules and not name.startswith("_")]
    return find, lambda: sorted(homes), public
