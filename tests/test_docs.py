"""The manual's code runs, its links lead somewhere, and its API reference is whole."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import bignpm

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = sorted((ROOT / "docs" / "examples").glob("*.md"))  # `make docs` runs these
FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def script(page):
    """The page's Python blocks, each on its own lines so that a traceback names the place."""
    text, code = page.read_text(encoding="utf-8"), ""
    for block in FENCED.finditer(text):
        if block[1] == "python":
            code += "\n" * (text.count("\n", 0, block.start(2)) - code.count("\n")) + block[2]
    return code


def prose(page):
    return FENCED.sub("", page.read_text(encoding="utf-8"))


def links(page):
    return re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page)))


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [page for page in PAGES if script(page)], ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    source, folder = tmp_path / f"{page.name}.py", tmp_path / "empty"
    source.write_text(script(page), encoding="utf-8")
    folder.mkdir()
    run = subprocess.run(
        [sys.executable, source], cwd=folder, capture_output=True, text=True, timeout=300
    )
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("page", PAGES + EXAMPLES, ids=lambda p: p.name)
def test_relative_links_lead_somewhere(page):
    for link in links(page):
        if re.match(r"\w+:", link):
            continue
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        if anchor and target.suffix == ".md":
            assert anchor in anchors(target), link


def test_links_lead_from_the_readme_to_every_page():
    reached = [PAGES[0]]
    for page in reached:
        targets = {(page.parent / link.partition("#")[0]).resolve() for link in links(page)}
        reached += [other for other in PAGES + EXAMPLES if other in targets - set(reached)]
    assert {page.name for page in PAGES + EXAMPLES if page not in reached} == {"index.md"}


def build(folder, pages):
    """Build these pages with the manual's settings, as `make docs` does."""
    pytest.importorskip("sphinx")
    for name, text in pages.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text, encoding="utf-8")
    options = ["--conf-dir", ROOT / "docs", "--fail-on-warning", "--quiet", "--no-color"]
    command = [sys.executable, "-m", "sphinx", *options, folder, folder / "_build" / "html"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)


def public_names():
    """Those of the package and its modules, and the members of each kind of object."""
    names = {f"bignpm.{name}" for name in bignpm.__all__}
    for module in [getattr(bignpm, name) for name in set(dir(bignpm)) - set(bignpm.__all__)]:
        names |= {f"{module.__name__}.{name}" for name in module.__all__}
    for name in bignpm.mpi.__all__:  # their other members serve the solver
        names |= {f"bignpm.mpi.{name}.{member}" for member in ["shape", "dtype", "row_range"]}

    system = bignpm.System(np.diag([0.9, 0.5, 0.1]), np.ones(3), np.ones(3))
    rom, controller = bignpm.reduce(system, 2, "modal"), bignpm.Controller(system, 1)
    things = [system, rom, rom.error(), rom.subspace, bignpm.Progress(0, 0.0, 0), rom.passivity()]
    things += [bignpm.split(system, 1), bignpm.fast_modes(system, 1), bignpm.ConvergenceError("")]
    things += [controller, controller.tracker, bignpm.closed_loop(system, controller, [1] * 3, 1)]
    family = bignpm.ParametricSystem(system, A=[np.eye(3)], ranges=[(-0.1, 0)])
    things += [family, bignpm.reduce(family)]
    for thing in things:
        name, base = type(thing).__name__, type(thing).__base__
        owner = f"bignpm.{name}" if name in bignpm.__all__ else name
        inherited = {bignpm.System: system, bignpm.ParametricSystem: family}.get(base, base)
        members = set(dir(thing)) - set(dir(inherited))
        names |= {owner, *(f"{owner}.{member}" for member in members if member[0] != "_")}
    return names


def test_the_api_reference_has_every_public_name_and_no_private_one(tmp_path):
    shutil.copytree(ROOT / "docs" / "api", tmp_path / "api")
    build(tmp_path, {"index.md": "# Manual"})  # it warns of the guides, which are left out
    html = "".join(page.read_text("utf-8") for page in tmp_path.glob("_build/html/api/*.html"))
    assert set(re.findall(r'<dt class="sig sig-object py" id="(.*?)"', html)) == public_names()
    assert "bignpm._" not in html


FAULTS = {
    "index.md": """# Manual

[a page](absent.md), [a heading](examples/wrong.md#no-heading), [one here](#not-here), $\\nonsense$

```{toctree}
examples/wrong
examples/undrawn
reference
```
""",
    "examples/wrong.md": "# Wrong\n\n```python\nassert 1 + 1 == 3\n```\n",
    "examples/undrawn.md": "# Undrawn\n\n![plot](plot.png)\n",
    "reference.rst": "Reference\n=========\n\n.. api:: faulty.function\n",
    "faulty.py": 'def function(x):\n    """Takes `x` to a `Nowhere`."""\n',
}


def test_the_build_fails_on_each_kind_of_fault(tmp_path):
    run = build(tmp_path, FAULTS)
    assert run.returncode == 1
    expected = ["absent", "no-heading", "not-here", "bad formula", "found: Nowhere"]
    for words in [*expected, "the example failed", "does not save plot.png"]:
        assert re.search(f"WARNING: .*{words}", run.stderr), words
    assert 'wrong.md", line 4' in run.stderr
    assert "found: x" not in run.stderr
