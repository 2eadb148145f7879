"""What the two likelihoods share."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from cobaya import mpi
from cobaya.likelihood import Likelihood
from cobaya.log import LoggedError

from .. import __version__, diagnostics
from ..analysis import Analysis
from ..errors import EclipseError
from ..files.cache import digest
from ..forms import choice, nuisance
from ..forms.gaussian import Gaussian
from ..options import NOT_DATA, Options, defaults, defaults_text, nearest, unknown
from ..progress import quiet_unless
from ..rules import refreshed
from ..team import SOLO, Team
from .best_fit import model_fit

_CITIZEN_YAML = """
# Filled in for you: a hash of the input files, which stops a chain from resuming on
# changed data.
input_hash:
type: CMB
speed: 1000
# An error stops the run, and never passes as ln L = -inf.
stop_at_error: true
"""


def options_in(block: Mapping[str, Any] | None) -> Options:
    """The data options of a likelihood block."""
    return Options({name: value for name, value in (block or {}).items() if name in defaults()})


class QMLLikelihood(Likelihood):
    """Computes y and F once, before sampling, and evaluates one form of them."""

    _at_resume_prefer_new = (*Likelihood._at_resume_prefer_new, "cache")
    _only_r = False

    def __init__(self, info: Mapping[str, Any] | None = None, *args: Any, **kwargs: Any) -> None:
        self._given = set(info or {})
        super().__init__(info or {}, *args, **kwargs)

    @classmethod
    def get_associated_file_content(cls, ext: str, file_root: str | None = None) -> str | None:
        """Each class's YAML continues with the shared options; both cite one paper."""
        root = "eclipse" if ext == ".bibtex" else file_root
        own: str | None = super().get_associated_file_content(ext, root)
        if own and ext == ".yaml" and QMLLikelihood in cls.__bases__:
            return f"{own}\n{defaults_text()}{_CITIZEN_YAML}"
        return own

    @classmethod
    def get_modified_defaults(cls, defaults: Any, input_options: Any = None) -> Any:
        """Cobaya compares options when it resumes, so the files' hash becomes one."""
        try:
            return {**defaults, "input_hash": digest(options_in(input_options).hashes)}
        except EclipseError:
            return defaults  # `initialize` reports it

    @contextmanager
    def _stopping(self, team: Team = SOLO) -> Iterator[None]:
        """Stop the run with a short message. Of a team's ranks, only the first speaks."""
        try:
            with quiet_unless(team.rank == 0):
                yield
        except EclipseError as error:
            level = "debug" if team.rank else "error"
            raise LoggedError(self.log, "%s", error, level=level) from None

    def _check_names(self) -> None:
        """Cobaya looks for misspelt options in an input, but not in a direct call."""
        known = {*NOT_DATA, *self.get_defaults(), *dir(type(self))}
        for name in sorted(self._given - known):
            if nearest(name, defaults(), cutoff=0.8):
                raise unknown("option", name, defaults())
            self.log.warning("%r is no option of this likelihood, so it does nothing.", name)

    def _open(self, options: Options, team: Team) -> None:
        self._analysis = analysis = Analysis(options, team, self._refresh)
        with team.agreed():
            if self.input_hash not in (None, digest(options.hashes)):
                raise EclipseError(
                    "The input files have changed since input_hash was recorded, so this chain "
                    "cannot go on. Restore them, or start anew from an input without input_hash."
                )
            analysis.require_one_map()
        analysis.check()

    def initialize(self) -> None:
        self._form: choice.Form | None = None
        self._nuisance: list[str] = []
        self._model_info: dict[str, Any] | None = None
        world = Team(mpi.get_mpi_comm()) if mpi.more_than_one_process() else SOLO
        with self._stopping(world):
            with world.agreed():
                self._check_names()
                options = options_in({name: getattr(self, name) for name in defaults()})
            if len(set(world.gather(digest(options.record(), options.hashes)))) == 1:
                self._open(options, world)
            else:  # ranks that see different inputs must not share one product
                with world.agreed():
                    self._open(options, SOLO)
                self.mpi_warning("The ranks' options or files differ, so each works alone.")
        with self._stopping(self._analysis.team):
            self._choice()  # refuses a form that cannot be had, before the work
            # These two refreshes wait until Cobaya has told us the parameters.
            if not (options.iterations and (self._only_r or options.refresh == "model")):
                self._analysis.products  # noqa: B018

    def get_version(self) -> str:
        return __version__

    def get_can_support_params(self) -> list[str]:
        return list(nuisance.PARAMETERS)

    def initialize_with_params(self) -> None:
        self._nuisance = [name for name in nuisance.PARAMETERS if name in self.input_params]
        idle = [name for name in self._nuisance if name != "calibration"]
        if idle and self._analysis.selection.fields == "T":
            self.mpi_warning("%s acts on polarisation, so it does nothing here.", idle[0])
            self._nuisance = [name for name in self._nuisance if name not in idle]

    def initialize_with_provider(self, provider: Any) -> None:
        super().initialize_with_provider(provider)
        if self._analysis.options.refresh == "model":
            self._model_info = provider.model.info()
        with self._stopping():
            self._check_theory(provider)
        self._ready()

    def _check_theory(self, provider: Any) -> None:
        raise NotImplementedError

    def _sky(self, lmax: int, **params: float) -> np.ndarray:
        """The model's (multipoles, fields, fields) D_l at the current sample."""
        raise NotImplementedError

    def _choice(self) -> tuple[str, str]:
        return choice.choose(self._analysis, self._only_r and not self._nuisance)

    def _refresh(self, analysis: Analysis) -> tuple[np.ndarray, np.ndarray]:
        model = self._model_info and model_fit(self._model_info, self.get_name())
        diagonalised = self._only_r and not self._nuisance and self._choice()[0] == "exact"
        return refreshed(analysis, model or None, diagonalised)

    def _build(self, name: str) -> choice.Form:
        return choice.build(self._analysis, name)

    def _report(self, gaussian: partial[Gaussian], name: str) -> None:
        if name == "gaussian":
            diagnostics.check_fiducial(gaussian(), self._analysis.products, None)

    def _use(self, form: choice.Form) -> None:
        """Take another form. Only the private model of a refresh is ever given one."""
        self._form = form
        self._states.clear()

    def _ready(self) -> choice.Form:
        """The form, which stays one fixed function from here on."""
        if self._form is None:
            with self._stopping(self._analysis.team):
                analysis = self._analysis
                name, reason = self._choice()
                gaussian = partial(
                    Gaussian, analysis.products, analysis.binning, analysis.selection
                )
                self.mpi_info("Using form: %s (%s).", name, reason)
                if not analysis.selection.whole:
                    rest = "held at the fiducial" if name == "exact" else "marginalised"
                    self.mpi_info("Spectra and multipoles that are not selected are %s.", rest)
                if name == "exact" and analysis.bins is not None:
                    self.mpi_info("The exact form uses every multipole, so bins do not enter it.")
                self._form = self._build(name)
                self._report(gaussian, name)
                analysis.release()
        return self._form

    def _evaluate(self, sky: np.ndarray) -> float:
        return float(self._ready()(sky)[0]) if np.isfinite(sky).all() else -np.inf
