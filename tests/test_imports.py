"""What imports what, and what loads when."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import stablepca as spc

HEAVY = {"scanpy", "matplotlib", "umap"}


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
        "spc.pp\n"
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
    {"__version__", "_checks", "_messages", "_parallel", "_types"},
    {"core"},
    {"moments"},
    {"neighbors"},
    {"integration", "metrics"},
    {"fitting"},
    {"_anndata"},
    {"preparation"},
    {"mapping"},
    {"labels"},
    {"comparison", "evaluation"},
    {"datasets", "estimator", "pp", "report", "tl"},
    {"pl"},
    {"cli"},
    {"__init__", "__main__"},
]


def imported_parts(file, depth):
    """Name the top-level parts of the package that a file imports, also inside functions."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level == depth:
            yield from [node.module.split(".")[0]] if node.module else [n.name for n in node.names]


def test_imports_point_one_way():
    row = {part: index for index, parts in enumerate(LAYERS) for part in parts}
    package = Path(spc.__file__).parent
    imports = {
        (Path(path.parts[0]).stem, imported)
        for path in (file.relative_to(package) for file in package.rglob("*.py"))
        for imported in imported_parts(package / path, len(path.parts))
    }
    assert ("tl", "fitting") in imports
    assert [(part, imported) for part, imported in imports if row[imported] >= row[part]] == []
