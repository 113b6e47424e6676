"""The rules that docs/architecture.md states."""

import ast
import inspect
import subprocess
import sys
from pathlib import Path

import sm_cgmm as cg

LAYERS = (
    "core families moments tuning estimation inference diagnostics inputs reporting storage "
    "estimators"
).split()
PACKAGE = Path(cg.__file__).parent


def test_imports_point_one_way():
    for rank, layer in enumerate(LAYERS):
        for path in (PACKAGE / layer).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("sm_cgmm."):
                    assert LAYERS.index(node.module.split(".")[1]) <= rank, f"{path}: {node.module}"


def test_importing_loads_no_extra():
    script = (
        "import sys, sm_cgmm; print({'matplotlib', 'dask', 'tqdm', 'joblib'} & set(sys.modules))"
    )
    assert (
        subprocess.run(
            [sys.executable, "-c", script], capture_output=True, text=True
        ).stdout.strip()
        == "set()"
    )


def test_public_names_are_documented():
    reference = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    assert all(name in reference for name in cg.__all__)
    for module in (cg, cg.families, cg.measures, cg.bases):
        for name in module.__all__:
            assert inspect.getdoc(getattr(module, name)), name
    assert (PACKAGE / "py.typed").exists()
