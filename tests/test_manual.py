"""The manual's worked pages run as they are written, and its links lead somewhere."""

import re
import runpy
import shlex

import pytest
from support import ROOT

from cobaya_eclipse.cli.main import main
from cobaya_eclipse.options.table import OPTIONS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run_page(name, folder):
    """Python blocks run, a YAML block is saved under its first line, and commands are called."""
    names = {}
    text = (ROOT / "docs" / name).read_text()
    for kind, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.S | re.M):
        if kind == "python":
            exec(block, names)
        elif kind == "yaml":
            (folder / block.split()[1]).write_text(block)
        elif kind == "sh":
            for line in block.splitlines():
                assert main(shlex.split(line, comments=True)[1:]) == 0
    return names


def test_the_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_page("tutorial.md", tmp_path)
    assert names["low"] < 0.01 < names["high"] < 0.03
    assert 0.92 < names["check"].r.coverage(0.95) < 0.98
    assert len(list(tmp_path.glob("*.png"))) == 3


@pytest.mark.slow
def test_the_ground_experiment(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_page("example_ground.md", tmp_path)
    text = capsys.readouterr().out
    assert "passes" in text
    # The page's coverage holds within three binomial errors.
    page = " ".join((ROOT / "docs" / "example_ground.md").read_text().split())
    stated = float(re.search(r"holds the true r in (\d+)% of skies", page)[1]) / 100
    found = float(re.search(r"central 95% interval ([\d.]+)%", text)[1]) / 100
    skies = int(re.search(r"(\d+) skies", text)[1])
    assert abs(found - stated) < 3 * (stated * (1 - stated) / skies) ** 0.5
    bias, error = map(float, re.search(r"r-hat: bias (\S+) \+- (\S+),", text).groups())
    assert abs(bias) < 3 * error


@pytest.mark.slow
def test_delensing(tmp_path):
    names = run_page("delensing.md", tmp_path)
    r, before, after = (names[name] for name in ("r", "before", "after"))
    allowed = r[after > after.max() - 3.3]  # 99%
    assert allowed[0] <= names["true_r"] <= allowed[-1]
    # The template takes the sky's tensors from under 2 sigma to over that.
    assert before.max() - before[0] < 2 < after.max() - after[0]
    assert not len(names["result"]["warnings"])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        titles = re.findall(r"^#+ (.*)", path.read_text(), re.M) if anchor else []
        assert not anchor or anchor in [
            re.sub(r"[^\w-]", "", t.lower().replace(" ", "-")) for t in titles
        ]


def test_the_pages_from_the_tables_are_current():
    pages = runpy.run_path(str(ROOT / "docs" / "make_tables.py"))["PAGES"]
    for name, page in pages.items():
        assert (ROOT / "docs" / name).read_text() == page(), "Run `make docs`."
    assert all(f"`{name.removesuffix('2')}`" in pages["options.md"]() for name in OPTIONS)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_files_that_a_page_names_exist(page):
    for name in re.findall(r"[` ](\w+/[\w/]+\.py)\b", page.read_text()):
        assert (ROOT / name).exists() or (ROOT / "cobaya_eclipse" / name).exists(), name
