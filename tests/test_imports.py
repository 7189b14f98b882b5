"""What imports what, and what loads when."""

import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import stablepca as spc

HEAVY = {"scanpy", "matplotlib", "umap"}
PACKAGE = Path(spc.__file__).parent


def run(code):
    """Return the top-level modules that some code loads, and what it logged."""
    script = f"{code}\nimport sys; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return {name.partition(".")[0] for name in done.stdout.split()}, done.stderr


def test_importing_the_package_loads_nothing_else():
    loaded, _ = run("import stablepca")
    assert "stablepca" in loaded
    assert not loaded & {*HEAVY, "numpy", "anndata"}


@pytest.mark.slow
def test_core_and_moments_need_arrays_only():
    loaded, _ = run(
        "import importlib, pkgutil, stablepca.core, stablepca.moments\n"
        "for package in (stablepca.core, stablepca.moments):\n"
        "    for module in pkgutil.walk_packages(package.__path__, package.__name__ + '.'):\n"
        "        if not module.name.endswith('.dask'):\n"  # needs an extra
        "            importlib.import_module(module.name)"
    )
    assert "scipy" in loaded
    assert not loaded & HEAVY


def test_the_tools_run_without_scanpy():
    loaded, log = run(
        "import stablepca as spc\n"
        "spc.pp, spc.pl\n"
        "adata = spc.datasets.simulate_shared_subspace(3, n_cells=100)\n"
        "spc.tl.stable_pca(adata, 'batch', 3)\n"
        "spc.tl.project(adata, adata)\n"
        "spc.tl.evaluate(adata, 'batch', 3, n_splits=2)"
    )
    assert not loaded & HEAVY
    assert "against PCA" in log
    assert "computing" not in log


def test_an_unknown_name():
    with pytest.raises(AttributeError, match="no attribute 'tools'"):
        _ = spc.tools


# Each part may import only from the rows above its own.
LAYERS = [
    {"__version__", "_checks", "_memory", "_messages", "_parallel", "_types"},
    {"core", "_cells"},
    {"moments"},
    {"_store"},
    {"_files", "preprocessing"},
    {"reading", "statistics"},
    {"integration"},
    {"fitting"},
    {"_diagnosis", "programs"},
    {"mapping"},
    {"scoring"},
    {"datasets", "estimator", "pp", "tl"},
    {"pl"},
    {"report"},
    {"cli"},
    {"__init__", "__main__"},
]


def names_used(code, package):
    """Yield the dotted names within stablepca that some code imports or reads, as tuples.

    `package` is where the code lies, such as ("stablepca", "cli").
    """
    nodes, bound = list(ast.walk(ast.parse(code))), {}
    for node in nodes:
        if isinstance(node, ast.ImportFrom):
            start = package[: len(package) + 1 - node.level] if node.level else ()
            module = (*start, *(node.module.split(".") if node.module else ()))
            bound |= {each.asname or each.name: (*module, each.name) for each in node.names}
            yield from ((*module, each.name)[1:] for each in node.names if module[0] == package[0])
        elif isinstance(node, ast.Import):
            for each in node.names:
                name = tuple(each.name.split("."))
                bound[each.asname or name[0]] = name if each.asname else name[:1]
                if name[0] == package[0] and name[1:]:
                    yield name[1:]
    for node in nodes:
        if isinstance(node, ast.Attribute) and re.fullmatch(r"[\w.]+", dotted := ast.unparse(node)):
            first, *rest = dotted.split(".")
            if bound.get(first, [None])[0] == package[0]:
                yield (*bound[first], *rest)[1:]


@pytest.fixture(scope="module")
def uses():
    """Pair each top-level part of the package with every name that it takes from another."""
    pairs = set()
    for file in PACKAGE.rglob("*.py"):
        path = file.relative_to(PACKAGE)
        part, code = Path(path.parts[0]).stem, file.read_text(encoding="utf-8")
        names = names_used(code, ("stablepca", *path.parts[:-1]))
        pairs |= {(part, name) for name in names if name[0] != part}
    return pairs


def is_private_to_tl(name):
    return name[0] == "tl" and len(name) > 1 and name[1] not in spc.tl.__all__


def test_imports_point_one_way(uses):
    row = {part: index for index, parts in enumerate(LAYERS) for part in parts}
    assert ("tl", ("_diagnosis", "fit_findings")) in uses
    # `pl.report` is offered among the plots, and hands over to the pages, which use them.
    assert {(part, name[0]) for part, name in uses if row[name[0]] >= row[part]} == {
        ("pl", "report")
    }


def test_the_command_and_the_plots_use_no_private_name_of_tl(uses):
    assert {("cli", ("tl", "project")), ("pl", ("tl", "audit"))} <= uses
    assert [(part, name) for part, name in uses if is_private_to_tl(name)] == []


@pytest.mark.parametrize(
    "code",
    [
        "from ..tl._project import project",
        "from ..tl import _project",
        "from stablepca.tl import _project",
        "import stablepca.tl._mapping",
        "def draw():\n    from .. import tl as tools\n    tools._project.Reading()",
        "import stablepca as spc\nspc.tl._project",
    ],
)
def test_each_way_to_a_private_name_is_seen(code):
    assert any(map(is_private_to_tl, names_used(code, ("stablepca", "pl"))))


def test_the_guide_has_a_line_for_each_folder_and_names_real_files():
    root = Path(__file__).parents[1]
    guide = (root / "docs" / "contributing.md").read_text(encoding="utf-8")
    listed = re.findall(r"(?m)^\| `(\w+)/` \|", guide)
    assert sorted(listed) == sorted(file.parent.name for file in PACKAGE.glob("*/__init__.py"))
    paths = re.findall(r"`([\w./]+(?:\.py|\.md|/))`", guide)
    assert "scoring/scores.py" in paths
    assert [
        path for path in paths if not ((PACKAGE / path).exists() or (root / path).exists())
    ] == []


def test_no_two_files_import_each_other_in_a_circle():
    def imported(file):
        package = ("stablepca", *file.relative_to(PACKAGE).parts[:-1])
        for name in names_used(file.read_text("utf-8"), package):
            yield from (files[name[:n]] for n in range(1, len(name) + 1) if name[:n] in files)

    files = {
        each.relative_to(PACKAGE).with_suffix("").parts: each for each in PACKAGE.rglob("*.py")
    }
    graph = {file: set(imported(file)) for file in files.values()}
    order = list(TopologicalSorter(graph).static_order())  # which refuses a circle
    assert order.index(PACKAGE / "cli" / "_signals.py") < order.index(PACKAGE / "cli" / "_main.py")
