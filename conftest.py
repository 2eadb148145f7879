"""Fixtures of the tests, and of the examples in the docstrings."""

import logging
import os

import pytest
from support import as_columns

from cobaya_eclipse.files.storage.cache import Cache
from cobaya_eclipse.sky.cosmology import CambSpectra

# Where numba is installed, Cobaya compiles a function with it in every process that runs a chain.
os.environ.setdefault("NUMBA_DISABLE_JIT", "1")
logging.getLogger("healpy").setLevel(logging.WARNING)


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """One cache for the whole run and all its workers, apart from the user's."""
    base = tmp_path_factory.getbasetemp()
    with pytest.MonkeyPatch.context() as patch:
        shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
        patch.setenv("XDG_CACHE_HOME", str(shared / "cache"))
        patch.setenv("COBAYA_NOMPI", "1")
        yield


@pytest.fixture(scope="session")
def planck(private_cache):
    """Rows TT EE BB TE of the reference cosmology, as a function of r and lmax."""
    templates = CambSpectra(None, "TEB", Cache.at(True))
    return lambda r, lmax=64: as_columns((templates.scalar + r * templates.tensor)[: lmax + 1])


@pytest.fixture(autouse=True)
def own_logging():
    """Cobaya's `run` leaves a handler on the root logger, whose stream ends with the test."""
    root = logging.getLogger()
    handlers, level = list(root.handlers), root.level
    yield
    root.handlers[:] = handlers
    root.setLevel(level)
