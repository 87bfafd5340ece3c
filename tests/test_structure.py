"""Imports point down the layers and form no circle, and no module uses another's private names.

Imports inside functions and under TYPE_CHECKING count like any other.
"""

import ast
import graphlib
from collections import Counter, defaultdict
from pathlib import Path

import pytest

import lowdim

LAYERS = [
    {"__main__", "cli"},
    {"__init__", "sklearn", "dask", "langchain", "llama_index"},
    {"files"},
    {"formats", "report"},
    {"loading", "store"},
    {"comparing"},
    {"neighbors"},
    {"reducing", "shrinking", "compressing", "quantizing", "streams", "orthogonal"},
    {"codes", "auditing"},
    {"recall"},
    {"search"},
    {"graph"},
    {"coding"},
    {"projections"},
    {"distances"},
    {"planning", "plan_comparison", "theory"},
    {"catalogs"},
    {"_core", "_errors", "_native"},
]
NAMED_TUPLE_METHODS = {"_replace", "_asdict", "_fields", "_make"}


def read_modules():
    package = Path(lowdim.__file__).parent
    paths = {
        ".".join(p.relative_to(package.parent).with_suffix("").parts): p
        for p in package.rglob("*.py")
    }
    sources = {name.removesuffix(".__init__"): path.read_text() for name, path in paths.items()}
    return sources | {"lowdim._native": ""}


def imports(source, modules):
    """Each module of the package that is imported, with the name that is taken from it, if any."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from ((alias.name, "") for alias in node.names if alias.name in modules)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            for alias in node.names if node.module in modules else ():
                whole = f"{node.module}.{alias.name}"
                yield (whole, "") if whole in modules else (node.module, alias.name)


def package(module):
    return f"{module}.__init__".split(".")[1]


def layer(module):
    return next(at for at, names in enumerate(LAYERS) if package(module) in names)


def upward_imports(modules):
    return [
        (name, used)
        for name, source in modules.items()
        for used, _ in imports(source, modules)
        if layer(used) < layer(name)
    ]


def circle_in(graph):
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return []


def circle(modules):
    return circle_in(
        {name: {u for u, _ in imports(text, modules)} for name, text in modules.items()}
    )


def circle_of_packages(modules):
    graph = defaultdict(set)
    for name, text in modules.items():
        graph[package(name)] |= {package(u) for u, _ in imports(text, modules)} - {package(name)}
    return circle_in(graph)


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in NAMED_TUPLE_METHODS


def private_uses(modules):
    """A private module belongs to its package, and any other private name to its module."""
    uses = []
    for name, source in modules.items():
        for used, taken in imports(source, modules):
            parts = used.split(".")
            owners = [parts[:at] for at, part in enumerate(parts) if is_private(part)]
            if is_private(taken) or any(name.split(".")[: len(o)] != o for o in owners):
                uses.append((name, f"{used}.{taken}"))
        nodes = list(ast.walk(ast.parse(source)))
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        own |= {getattr(node.target, "id", "") for node in nodes if isinstance(node, ast.AnnAssign)}
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        on_self = [a for a in attributes if ast.unparse(a.value) in ("self", "super()")]
        own |= {a.attr for a in on_self if isinstance(a.ctx, ast.Store)}
        used = [a.attr for a in attributes if a not in on_self]
        used += [node.arg for node in nodes if isinstance(node, ast.keyword) and node.arg]
        uses += [(name, each) for each in used if is_private(each) and each not in own]
    return uses


@pytest.mark.parametrize("faults", [upward_imports, circle, circle_of_packages, private_uses])
def test_the_package_has_no_faults(faults):
    assert faults(read_modules()) == []


def test_one_name_is_one_class():
    sources = read_modules().values()
    nodes = (node for source in sources for node in ast.walk(ast.parse(source)))
    names = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    del names["LowdimVectorStore"]  # Each adapter has one, under the name that its users expect.
    assert len(names) > 100 and [name for name, count in names.items() if count > 1] == []


@pytest.mark.parametrize(
    ("faults", "module", "addition"),
    [
        (upward_imports, "distances.points", "def f():\n  from lowdim.auditing import scan"),
        (upward_imports, "files.plumbing.passes", "import lowdim"),
        (
            circle,
            "files.plumbing.cluster",
            "def f():\n  import lowdim.files.plumbing.passes",
        ),
        (circle, "projections.base", "if TYPE_CHECKING:\n  from lowdim.projections import restore"),
        (
            circle_of_packages,
            "auditing.tally",
            "from lowdim.compressing.target import refuse_sparse",
        ),
        (private_uses, "reducing", "from lowdim.planning import _Law"),
        (private_uses, "reducing", "from lowdim.theory import _laws"),
        (private_uses, "reducing", "projection._project_dense(X, out)"),
        (private_uses, "reducing", "projection._fit_record = None"),
        (private_uses, "reducing", "replace(audit, _scatter=None)"),
    ],
)
def test_each_fault_would_be_found(faults, module, addition):
    modules = read_modules()
    modules[f"lowdim.{module}"] += addition
    assert faults(modules)
