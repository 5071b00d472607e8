"""Rules that hold for the project as a whole."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import monoop
import monoop_mfg

ROOT = Path(__file__).parents[1]
LAYERS = {
    "monoop": ["_core", "functions", "operators", "metrics", "maps", "splittings", "iteration", "verify"],
    "monoop_mfg": [
        *("problem", "compiled", "terms", "game", "discrete", "plots", "forward", "theory", "unknowns"),
        *("likelihood", "storage", "methods", "inverse", "data", "study", "cli"),
    ],
}
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def trees(package):
    return [(path, ast.parse(path.read_text())) for path in (ROOT / "src" / package).rglob("*.py")]


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_the_core_never_imports_the_game():
    assert not [name for _, tree in trees("monoop") for name in imported(tree) if name.startswith("monoop_mfg")]


def test_the_game_uses_only_public_names_of_the_core():
    used = set()
    for _, tree in trees("monoop_mfg"):
        assert not [name for name in imported(tree) if name.startswith("monoop.")]
        used |= {n.attr for n in ast.walk(tree) if isinstance(n, ast.Attribute) and getattr(n.value, "id", "") == "mo"}
    assert used and used <= set(monoop.__all__)


@pytest.mark.parametrize("package", LAYERS)
def test_imports_run_one_way(package):
    order = LAYERS[package]
    for path, tree in trees(package):
        inside = path.relative_to(ROOT / "src" / package).parts
        for node in ast.walk(tree):  # Also those inside functions.
            if isinstance(node, ast.ImportFrom) and node.level == len(inside) > 1:
                assert order.index((node.module or node.names[0].name).split(".")[0]) < order.index(inside[0]), path


@pytest.mark.parametrize(
    "module", [monoop, monoop.functions, monoop.verify, monoop.verify.paper, monoop_mfg, monoop_mfg.terms]
)
def test_every_public_name_is_in_the_reference(module):
    reference = "".join((ROOT / "docs" / page).read_text() for page in ("reference.md", "theorems.md"))
    assert not [name for name in module.__all__ if not re.search(rf"`{name}[`(]", reference)]


def test_importing_is_light_and_changes_no_setting():
    code = """
import sys, jax
before = dict(jax.config.values)
import monoop, monoop_mfg
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"pandas", "matplotlib", "tqdm", "hypothesis", "h5py", "psutil", "xarray"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


LONG = dict.fromkeys(
    ["README.md", "films.md", "games.md", "inverse.md", "running.md", "problems.md", "terms.md"], pytest.mark.slow
)


@pytest.mark.parametrize(
    "page", [pytest.param(p, id=p.name, marks=LONG.get(p.name, ())) for p in PAGES if "```python" in p.read_text()]
)
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    assert any("assert" in block for block in blocks), "an example should check what it claims"
    exec(compile("\n".join(blocks), page.name, "exec"), {"__name__": "example"})


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_installed_demo_runs_outside_the_checkout(source, tmp_path):
    def run(*command):
        return subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True).stdout

    run(sys.executable, "-m", "venv", "env")
    pip, target = tmp_path / "env/bin/pip", f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(pip, "wheel", "--no-deps", ROOT)
        (target,) = tmp_path.glob("monoop-*.whl")
    run(pip, "install", target)
    assert len(list(tmp_path.glob("env/lib/*/site-packages/monoop*/py.typed"))) == 2
    assert "Error of the map" in run(tmp_path / "env/bin/monoop-mfg", "demo")
    assert (tmp_path / "monoop-demo/fit.png").stat().st_size > 10_000
