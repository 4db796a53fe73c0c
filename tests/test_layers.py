import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import tdsjax as tds

PACKAGE = Path(tds.__file__).parent
LAYERS = [
    {"numerics"},
    {"bounds"},
    {"model"},
    {"spectrum"},
    {"approximations", "response"},
    {"charts", "margins", "optimisation", "simulation", "examples"},
    {"front", "__init__", "__main__", "moved"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}


def imported_modules(file):
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{file} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down_and_stay_public():
    for file in PACKAGE.rglob("*.py"):
        own = HEIGHT[file.relative_to(PACKAGE).parts[0].removesuffix(".py")]
        for module in imported_modules(file):
            assert not module.startswith(("jax._src", "qpmr", "tdcpy")), f"{file} imports {module}"
            if module.startswith("tdsjax."):
                assert HEIGHT.get(module.split(".")[1], len(LAYERS) - 1) <= own, (
                    f"{file} imports {module}"
                )


@pytest.mark.parametrize("name", tds.__all__)
def test_every_public_name_is_documented(name):
    public = getattr(tds, name)
    assert isinstance(public, int) or public.__doc__


def test_no_public_name_loads_a_heavy_library_or_starts_a_backend():
    script = """
import sys, jax, tdsjax
assert jax.config.jax_enable_x64
[getattr(tdsjax, name) for name in tdsjax.__all__]
heavy = {"diffrax", "optax", "matplotlib", "xarray", "zarr", "sympy", "control"}
assert not heavy & set(sys.modules), heavy & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 2)  # refused once a backend has started
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("folder", ["charts", "margins", "optimisation"])
def test_analyses_never_look_inside_a_form(folder):
    for file in (PACKAGE / folder).rglob("*.py"):
        found = re.findall(
            r"\.coefs\b|QuasiPolynomial|Factored|Analytic\b(?! bounds)", file.read_text("utf-8")
        )
        assert not found, f"{file} uses {found}"


def test_each_bound_is_a_lemma_of_the_manual_and_has_a_test():
    tests = Path(__file__).parent
    manual = (tests.parent / "docs" / "lemmas.md").read_text("utf-8")
    lemmas = dict(re.findall(r"^### Lemma (\d+\.\d+)\. (.*?)(?=^##|\Z)", manual, re.M | re.S))
    tested = "".join(file.read_text("utf-8") for file in (tests / "bounds").glob("*.py"))
    for file in (PACKAGE / "bounds").glob("*.py"):
        for node in ast.parse(file.read_text("utf-8")).body:
            if isinstance(node, ast.FunctionDef) and not node.name.startswith("_"):
                number = re.match(r"Lemma (\d+\.\d+)", ast.get_docstring(node))[1]
                assert f"bounds.{file.stem}.{node.name}`" in lemmas[number], node.name
                assert re.search(rf"\b{node.name}\b", tested), node.name
