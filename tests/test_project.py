"""The docstrings' examples, the README's, the layers and the public names."""

import ast
import doctest
import graphlib
import inspect
import re
from pathlib import Path

import numpy as np
import pytest

import tucker_ris as tr

ROOT = Path(__file__).parents[1]
PUBLIC = {name: getattr(m, name) for m in (tr, tr.decomposition) for name in m.__all__}
LAYERS = [
    "backend",
    "tenalg",
    "inference",
    "_results",
    "likelihood",
    "decomposition",
    "link",
    "one_way",
    "closed_loop",
    "fdd",
    "beamforming",
    "directions",
    "experiments",
    "io",
    "cli",
]


@pytest.mark.parametrize(
    "name",
    [name for name, x in PUBLIC.items() if inspect.isfunction(x) or ">>>" in (x.__doc__ or "")],
)
def test_docstring_example(name, tmp_path):
    namespace = {"tr": tr, "np": np, "folder": tmp_path}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, namespace, name, None, 0)
    with tr.config_context():
        failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted
    assert not failed


def test_every_function_names_its_relatives():
    assert [
        k for k, x in PUBLIC.items() if inspect.isfunction(x) and "See Also" not in x.__doc__
    ] == []


def test_readme_example(capsys):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)
    exec(code, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*# (.*)", code)


def test_every_public_name_is_in_the_reference():
    listed = set((ROOT / "docs" / "api.rst").read_text("utf-8").split())
    assert set(PUBLIC) - listed == {"__version__", "decomposition"}


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_what_earlier_ones_offer(layer):
    package = Path(tr.__file__).parent
    for path in (package / layer).rglob("*.py"):
        depth = len(path.relative_to(package).parts)
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not re.match(r"(from|import) tucker_ris", ast.unparse(node)), path
            if isinstance(node, ast.ImportFrom) and node.level == depth:
                source, *inner = node.module.split(".")
                if source in LAYERS:
                    assert LAYERS.index(source) < LAYERS.index(layer), path
                    assert not inner, path
                    assert {alias.name for alias in node.names} <= offered(package / source), path


def test_the_solvers_parts_import_in_order():
    parts = ["_model", "_verdict", "_search", "_band"]
    for at, part in enumerate(parts):
        for path in (Path(tr.__file__).parent / "likelihood" / part).glob("*.py"):
            assert not any(f"from ..{x}" in path.read_text("utf-8") for x in parts[at + 1 :]), path


def test_no_modules_import_each_other_in_a_circle():
    """Imports for type annotations alone count too."""
    package, imports = Path(tr.__file__).parent, {}
    for path in package.rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        imports[path.with_suffix("")] = {
            path.parents[node.level - 1].joinpath(*node.module.split("."))
            for node in nodes
            if isinstance(node, ast.ImportFrom) and node.level and node.module
        }
    assert package / "closed_loop" / "bound" in imports[package / "closed_loop" / "result"]
    graphlib.TopologicalSorter(imports).prepare()


def offered(layer):
    nodes = ast.walk(ast.parse((layer / "__init__.py").read_text("utf-8")))
    names = {x.name for node in nodes if isinstance(node, ast.ImportFrom) for x in node.names}
    return {name for name in names if not name.startswith("_")}
