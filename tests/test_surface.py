"""The public surface, which may only grow."""

import dataclasses
import inspect
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
import typer.main

import lowdim
from lowdim.cli import app

ROOT = Path(__file__).parent.parent
# Users only get these.
NOT_CONSTRUCTED = (lowdim.GuaranteeError, lowdim.Projection, lowdim.Codes, lowdim.Quantizer)


def parameters(function):
    return [p for p in inspect.signature(function).parameters.values() if p.name != "self"]


def signature(name, function):
    bare = [p.replace(annotation=p.empty) for p in parameters(function)]
    return f"{name}{inspect.Signature(bare)}"


def public_items():
    """Each public name, its object, and for a method, its class."""
    for module in (lowdim, lowdim.files, lowdim.theory, lowdim.sklearn, lowdim.dask):
        for name in sorted(module.__all__):
            item, title = getattr(module, name), f"{module.__name__}.{name}"
            yield title, item, None
            for key, member in vars(item).items() if inspect.isclass(item) else ():
                if key[0] != "_" and inspect.isfunction(member):
                    yield f"{title}.{key}", member, item


def library_surface():
    for module in (lowdim.langchain, lowdim.llama_index):  # Their libraries define the methods.
        yield signature(f"{module.__name__}.{module.__all__[0]}", module.LowdimVectorStore.__init__)
    for title, item, _ in public_items():
        if dataclasses.is_dataclass(item):
            names = (f.name for f in dataclasses.fields(item) if f.name[0] != "_")
            yield f"{title}: {' '.join(names)}"
        elif item in NOT_CONSTRUCTED:
            yield title
        else:
            yield signature(title, item)


def section(item, heading):
    """One numpydoc section of an object's own docstring, or nothing."""
    parts = re.split(r"^(\w+)\n-{3,}\n", inspect.cleandoc(item.__doc__ or ""), flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True)).get(heading, "")


def docstring_gaps(item, owner=None):
    """The parameters, fields and sections that a docstring leaves out."""
    if dataclasses.is_dataclass(item):  # Inherited fields are described on the base class.
        heading, names = "Attributes", [n for n in inspect.get_annotations(item) if n[0] != "_"]
    else:
        heading = "Parameters"
        names = [] if item in NOT_CONSTRUCTED else [p.name for p in parameters(item)]
    entries = re.findall(r"^[\w*][\w*, ]*", section(item, heading), re.MULTILINE)
    gaps = [name for name in names if name not in re.findall(r"\w+", " ".join(entries))]
    returns = inspect.isfunction(item) and inspect.signature(item).return_annotation is not None
    if returns and not section(item, "Returns"):
        gaps.append("Returns")
    shown_by_class = owner is not None and f".{item.__name__}(" in section(owner, "Examples")
    if ">>> " not in section(item, "Examples") and not shown_by_class:
        gaps.append("Examples")
    return gaps


def command_surface(run):
    np.save("x.npy", np.eye(60))
    runs = {
        "compare": "x.npy",
        "compress": "x.npy c.lowdim --n-bytes 9",
        "add": "c.lowdim x.npy",
        "remove": "c.lowdim 0",
        "info": "c.lowdim",
        "decompress": "c.lowdim c.npy",
        "quantize": "x.npy q.npy --n-components 8",
        "plan": "9 --eps 0.5 --compare",
        "reduce": "x.npy y.npy",
        "shrink": "x.npy s.npy --eps 0.5 --strategy random",
        "apply": "y.lowdim x.npy z.npy",
        "audit": "x.npy y.npy",
        "neighbors": "x.npy n.csv",
        "duplicates": "x.npy d.csv --radius 1",
        "sketch": "/dev/null --compare /dev/null",
        "orthogonal": "v.npy --n-vectors 3 --eps 0.5",
    }
    for name, command in typer.main.get_command(app).commands.items():
        flags = [
            flag for p in command.params for flag in p.opts + p.secondary_opts if flag[0] == "-"
        ]
        yield f"lowdim {name} {' '.join(flags)}"
        yield f"lowdim {name} --json: {' '.join(run(f'{name} {runs[name]} --json').json())}"


def test_the_surface_is_as_pinned(run):
    pinned = (ROOT / "tests" / "surface.txt").read_text().splitlines()
    assert [*library_surface(), *command_surface(run)] == pinned


@pytest.mark.parametrize(
    ("item", "owner"), [pytest.param(item, owner, id=name) for name, item, owner in public_items()]
)
def test_the_docstring_is_enough_to_use_the_name(item, owner):
    assert docstring_gaps(item, owner) == []


def test_each_gap_in_a_docstring_would_be_found():
    def scale(x, factor) -> float:
        """Multiply by a factor.

        Parameters
        ----------
        x : float
            What the factor multiplies.
        """

    assert docstring_gaps(scale, lowdim.F2Sketch) == ["factor", "Returns", "Examples"]


def test_the_oldest_versions_that_are_tested_are_those_admitted():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    needs = " ".join(
        [*project["dependencies"], *map(" ".join, project["optional-dependencies"].values())]
    )
    oldest = (ROOT / "requirements" / "oldest.txt").read_text().splitlines()
    for need in (each for each in needs.split() if "win32" not in each):
        name, least = re.fullmatch(r"([\w-]+)(?:\[\S*\])?(?:>=(\S+))?", need).groups()
        assert name == "lowdim" or f"{name}=={least}" in oldest
    assert project["version"] == lowdim.__version__
