"""The layout holds: imports run one way, folders stay small, and options have their types."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT

from cobaya_eclipse.options.option import options_of
from cobaya_eclipse.options.table import JobTable, MapTable


def test_an_upward_import_breaks_the_contract(tmp_path):
    shutil.copytree(ROOT / "cobaya_eclipse", tmp_path / "cobaya_eclipse")
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    (tmp_path / "cobaya_eclipse" / "forms" / "stray.py").write_text("from ..pipeline import job\n")
    command = [Path(sys.executable).with_name("lint-imports"), "--no-cache"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1
    assert "cobaya_eclipse.forms.stray" in done.stdout


def test_no_folder_holds_more_than_twenty_modules():
    folders = [path.parent for path in (ROOT / "cobaya_eclipse").rglob("__init__.py")]
    assert max(len(list(folder.glob("*.py"))) for folder in folders) <= 20


@pytest.mark.slow
def test_mypy_knows_the_type_of_every_option(tmp_path):
    names = [f"job.{n}" for n in options_of(JobTable)] + [f"one.{n}" for n in options_of(MapTable)]
    lines = ["from cobaya_eclipse.options.options import Options", "job = Options.of({})"]
    lines += ["one = job.maps[0]", *(f"reveal_type({name})" for name in names), "job.lmax_signl"]
    (tmp_path / "use.py").write_text("\n".join(lines))
    command = [sys.executable, "-m", "mypy", "--cache-dir", tmp_path, tmp_path / "use.py"]
    text = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    types = re.findall('Revealed type is "(.*)"', text)
    assert len(types) == len(names)
    # NumPy's own arguments for an array's shape and type do not count.
    assert not [one for one in types if "Any" in re.sub(r"tuple\[Any, ...\]|dtype\[Any\]", "", one)]
    assert 'has no attribute "lmax_signl"' in text
