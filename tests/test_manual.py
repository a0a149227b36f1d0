"""The examples in the README and the manual."""

import importlib.util
import re

import matplotlib.pyplot as plt
import pytest
from helpers import ROOT, example

import sgfem_dolfinx as sg


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text("utf-8"))


PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, missing = {}, False
    # The README and the page on scripts go on from the tutorial's script and imports.
    start = blocks(ROOT / "docs" / "tutorial.md", "python")[:2]
    for block in start * (page.name in ("README.md", "scripts.md")) + blocks(page, "python"):
        if "import chaospy" in block and importlib.util.find_spec("chaospy") is None:
            missing = True
        else:
            exec(compile(block, page.name, "exec"), names)
    plt.close("all")
    assert names["result"].converged
    # Each column and each line that a result prints has its row in the tables of output.md.
    columns = str(names["result"].history).splitlines()[0].split()
    labels = [line[:22].strip() for line in str(names["result"]).splitlines()]
    rows = re.findall(r"(?m)^\| (.*?) \|", (ROOT / "docs/output.md").read_text("utf-8"))
    explained = tuple(re.findall(r"`(.*?)`", " ".join(rows)))
    assert set(columns) <= set(explained)
    assert [label for label in labels if not label.startswith(explained)] == []
    if missing:
        pytest.skip("all ran but the recipe for chaospy, which the extra 'dev' installs")


def test_the_problem_file_example(tmp_path):
    (text,) = blocks(ROOT / "docs" / "problem-file.md", "toml")
    (tmp_path / "problem.toml").write_text(text)
    assert example(tmp_path / "problem.toml").converged


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"auto\w+:: (?:sgfem_dolfinx\.)?(\w+)", (ROOT / "docs/api.md").read_text())
    assert sorted([*listed, "__version__"]) == sorted(sg.__all__)
