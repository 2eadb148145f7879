"""`make lint` refuses an import that runs upward."""

import shutil
import subprocess
import sys
from pathlib import Path

from support import ROOT


def test_an_upward_import_breaks_the_contract(tmp_path):
    shutil.copytree(ROOT / "cobaya_eclipse", tmp_path / "cobaya_eclipse")
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    (tmp_path / "cobaya_eclipse" / "forms" / "stray.py").write_text("from ..pipeline import job\n")
    command = [Path(sys.executable).with_name("lint-imports"), "--no-cache"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1
    assert "cobaya_eclipse.forms.stray" in done.stdout
