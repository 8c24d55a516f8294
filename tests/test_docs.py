"""Run the code in the docstrings, the README, the manual and the examples."""

import ast
import doctest
import inspect
import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import skspatial_bayes as sb

ROOT = Path(__file__).parents[1]
MODULES = [sb, *(getattr(sb, name) for name in sb._TOOLKITS)]
PUBLIC = {name: getattr(module, name) for module in MODULES for name in module.__all__}
CODE_BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
# The Dask page needs a cluster and files, which tests/distributed/test_manual.py gives it.
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("doc/*.md"))]
    if CODE_BLOCK.search(page.read_text(encoding="utf-8")) and page.stem != "distributed"
]


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def serve_any_downloads(code, request):
    if "fetch_" in code:
        request.getfixturevalue("published")


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring(name):
    definition, runner = PUBLIC[name], doctest.DocTestRunner()
    for test in doctest.DocTestFinder().find(definition, name, module=False, globs={}):
        assert runner.run(test).failed == 0
    text = inspect.getdoc(definition)
    for parameter in inspect.signature(definition).parameters:
        assert re.search(rf"^([\w*]+, )*\**{parameter}\b", text, re.MULTILINE), parameter


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, request):
    code = "\n".join(CODE_BLOCK.findall(page.read_text(encoding="utf-8")))
    serve_any_downloads(code, request)
    exec(code, {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_each_snippet_has_its_own_imports(page):
    def imported(nodes):
        return {node.asname or node.name for node in nodes if isinstance(node, ast.alias)}

    blocks = CODE_BLOCK.findall(page.read_text(encoding="utf-8"))
    snippets = [list(ast.walk(ast.parse(block))) for block in blocks]
    on_page = set().union(*map(imported, snippets))
    for nodes in snippets:
        used = {node.id for node in nodes if isinstance(node, ast.Name)}
        assert used & on_page <= imported(nodes)


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(ROOT.glob("doc/examples/*.py")), ids=lambda s: s.name)
def test_example(script, tmp_path, monkeypatch, request):
    serve_any_downloads(script.read_text(encoding="utf-8"), request)
    monkeypatch.setattr(sys, "argv", [script.name])
    runpy.run_path(str(script), run_name="__main__")
    assert plt.imread(tmp_path / f"{script.stem}.png").std() > 0.05
