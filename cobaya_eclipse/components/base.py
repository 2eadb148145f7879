"""What the two likelihoods share."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from cobaya import mpi
from cobaya.likelihood import Likelihood
from cobaya.log import LoggedError

from ..compat.releases import Release, release_of
from ..errors import EclipseError
from ..files.notes import Notes, taking_notes
from ..files.storage.cache import digest
from ..forms.over_residuals import OverStrata
from ..forms.recipes import OfSky
from ..options.checks import nearest, unknown
from ..options.options import Options
from ..options.table import NOT_DATA, NUISANCE, OPTIONS, defaults_yaml
from ..pipeline.features import Feature
from ..pipeline.fiducial import ModelFitter
from ..pipeline.job import Job, Scope, open_job
from ..pipeline.ready import Ready
from ..runtime.doubts import doubt
from ..runtime.progress import log, quiet_unless
from ..runtime.team import SOLO, Team
from ..sky.parameters import Roles, claimed_by, declared_in, roles_of, values_of
from . import binding
from .best_fit import model_fitter
from .chain import ChainFile
from .ranks import building_team

_CITIZEN_YAML = """
# Filled in for you: a hash of the input files, which stops a chain from resuming on
# changed data; and the nuisance parameters that this block lists as its own.
input_hash:
own_params:
# Filled in for you too: the warnings that cast doubt on the chain.
warnings:
type: CMB
speed: 1000
# An error stops the run, and never passes as ln L = -inf.
stop_at_error: true
"""
# The r that the residual of a cleaning by multipole mimics, for a user who wants it in the chain.
RESIDUAL_PARAMETER = "r_residual"
_LATER = [name for name, option in OPTIONS.items() if option.later]


def options_in(block: Mapping[str, Any] | None) -> Options:
    """The data options of a likelihood block."""
    return Options.of({name: value for name, value in (block or {}).items() if name in OPTIONS})


def input_hash(options: Options) -> str:
    """Of the files' contents, and of the options that Cobaya is told not to compare."""
    record = options.record()
    later = {name: record[name] for name in options.changed if name in _LATER}
    return digest(options.hashes, later) if later else digest(options.hashes)


class QMLLikelihood(Likelihood):
    """Measures the maps once, before sampling, and evaluates one form of the result."""

    _at_resume_prefer_new = (
        *Likelihood._at_resume_prefer_new,
        "cache",
        "own_params",
        "warnings",
        *_LATER,
    )
    _of_r = False
    _options: Options
    _team: Team
    _release: Release
    _scope: Scope
    _notes: Notes
    # A likelihood that was loaded from a chain's file has no job.
    _job: Job | None = None
    _built: Ready | None = None
    _chain: ChainFile | None = None
    _model: ModelFitter | None = None
    _r_alone = True
    # Whether the residual that `params` samples is another block's.
    _residual_is_elsewhere = False

    def __init__(self, info: Mapping[str, Any] | None = None, *args: Any, **kwargs: Any) -> None:
        self._given = set(info or {})
        super().__init__(info or {}, *args, **kwargs)
        if kwargs.get("standalone", True) and hasattr(self, "_scope") and not self._needs_model():
            self._ready()

    @classmethod
    def get_associated_file_content(cls, ext: str, file_root: str | None = None) -> str | None:
        """Each class's YAML continues with the shared options; both cite one paper."""
        root = "eclipse" if ext == ".bibtex" else file_root
        own: str | None = super().get_associated_file_content(ext, root)
        if own and ext == ".yaml" and QMLLikelihood in cls.__bases__:
            return f"{own}{defaults_yaml()}{_CITIZEN_YAML}"
        return own

    @classmethod
    def get_modified_defaults(cls, defaults: Any, input_options: Any = None) -> Any:
        """Cobaya compares options when it resumes, so the files' hash becomes one.

        It also forgets a block's own `params`, so those are recorded.
        """
        try:
            found = input_hash(options_in({**defaults, **(input_options or {})}))
        except EclipseError:
            return defaults  # `initialize` reports it
        return {**defaults, "input_hash": found, "own_params": declared_in(input_options or {})}

    @contextmanager
    def _stopping(self, team: Team = SOLO) -> Iterator[None]:
        """Stop the run with a short message. Of a team's ranks, only the first speaks."""
        try:
            with quiet_unless(team.rank == 0), taking_notes(self._notes):
                yield
        except EclipseError as error:
            level = "debug" if team.rank else "error"
            raise LoggedError(self.log, "%s", error, level=level) from None

    def _check_names(self) -> None:
        """Cobaya looks for misspelt options in an input, but not in a direct call."""
        known = {*NOT_DATA, *self.get_defaults(), *dir(type(self))}
        for name in sorted(self._given - known):
            if nearest(name, OPTIONS, cutoff=0.8):
                raise unknown("option", name, OPTIONS)
            self.log.warning("%r is no option of this likelihood, so it does nothing.", name)

    def _open(self) -> Job:
        """Read and check the inputs, and plan the job."""
        method = self._release.method
        job = open_job(self._options, Feature.LIKELIHOOD, team=self._team, method=method)
        job.notes.doubts.extend(text for text in self._notes.doubts if text not in job.notes.doubts)
        self._notes, self.warnings = job.notes, job.notes.doubts
        self._release.check_job(job)
        return job

    def _load_or_open(self) -> None:
        """A chain that is resumed takes its stored likelihood, and then opens no job."""
        with self._team.agreed():
            if self.input_hash not in (None, input_hash(self._options)):
                raise EclipseError(
                    "The input files have changed since input_hash was recorded, so this chain "
                    "cannot go on. Restore them, or start anew from an input without input_hash."
                )
        loaded = None
        if chain := self._chain:
            self._release = release_of(chain.version(getattr(self, "version", None)))
            loaded = chain.load(self._release, input_hash(self._options))
        if loaded is None:
            self._job = self._open()
            self._scope = self._job.scope
            return
        self._built, self._scope, self.warnings = loaded[0], loaded[0].scope, self._notes.doubts
        for text in loaded[1]:
            doubt(text)

    def initialize(self) -> None:
        self._release, self._notes = release_of(getattr(self, "version", None)), Notes()
        self._team = world = building_team()
        with self._stopping(world):
            with world.agreed():
                self._check_names()
                self._options = options = options_in(
                    {name: getattr(self, name) for name in OPTIONS}
                )
            if len(set(world.gather(digest(options.record(), options.hashes)))) == 1:
                kind = "RLikelihood" if self._of_r else "ClLikelihood"
                self._chain = ChainFile.of(self.get_name(), options, kind, world)
                self._load_or_open()
            else:  # ranks that see different inputs must not share one product
                self._team = SOLO
                with world.agreed():
                    self._load_or_open()
                log.warning(
                    "The ranks' options or files differ, so each works alone, and a chain stores "
                    "no likelihood."
                )
        self._binding = binding.Binding.of(self._roles([]), {})

    def get_version(self) -> str:
        """That of the chain, so that every later resume knows where it began."""
        return self._release.version

    def _own_block(self) -> dict[str, Any]:
        return {"own_params": self.own_params or [], "nuisance": self.nuisance}

    def get_can_support_params(self) -> list[str]:
        named = roles_of(self._options.nuisance, self.own_params or [])
        return (
            [one for one in named.values() if isinstance(one, str)]
            + ["r"] * self._of_r
            + [RESIDUAL_PARAMETER]
        )

    def _roles(self, given: list[str], others: tuple["QMLLikelihood", ...] = ()) -> Roles:
        """The roles that act, when the parameters `given` reach this likelihood."""
        claimed = set().union(*(claimed_by(other._own_block()) for other in others))
        roles = roles_of(self._options.nuisance, self.own_params or [], claimed)
        present = {k: one for k, one in roles.items() if not isinstance(one, str) or one in given}
        return binding.acting(present, self._scope.selection, bool(self._scope.sky.residual))

    def _roles_in(self, model: Any) -> Roles:
        ours = (one for one in model.likelihood.values() if isinstance(one, QMLLikelihood))
        return self._roles(list(self.input_params), tuple(one for one in ours if one is not self))

    def initialize_with_params(self) -> None:
        given = list(self.input_params)
        with self._stopping(self._team):
            binding.check_named(self._options.nuisance, given)
            if self._of_r and "r" not in given:
                raise EclipseError("RLikelihood needs the parameter r. Add it to `params`.")
        self._binding = binding.Binding.of(self._roles(given), {})

    def initialize_with_provider(self, provider: Any) -> None:
        super().initialize_with_provider(provider)
        model, given = provider.model, list(self.input_params)
        constants, roles = model.parameterization.constant_params(), self._roles_in(model)
        elsewhere: set[Any] = set()
        for other in model.components:
            if isinstance(other, QMLLikelihood):
                elsewhere |= {*other._roles_in(model).values(), *["r"] * other._of_r}
            else:
                elsewhere |= set(other.input_params)
        with self._stopping(self._team):
            self._release.check_model(roles != self._binding.roles, False)
            used = {*roles.values(), *["r"] * self._of_r, RESIDUAL_PARAMETER}
            binding.check_idle([name for name in given if name not in used], constants, elsewhere)
            self._bind(binding.Binding.of(roles, constants))
            binding.describe(self._binding)
            self._check_theory(provider)
        self._r_alone = not set(given) & set(NUISANCE) or not roles
        if self._needs_model() and not self._built:
            self._model = model_fitter(model.info(), self.get_name(), self._team)
        built = self._ready()
        if RESIDUAL_PARAMETER in given:
            self._bind_residual(model, built)
        # Cobaya writes this to the chain's updated.yaml, where `cobaya-eclipse plot` finds it.
        model._updated_info["likelihood"][self.get_name()]["warnings"] = list(self.warnings) or None

    def close(self, *args: Any) -> None:
        """Repeat the warnings at the end of a run, when their first lines have long scrolled by."""
        if self.warnings and mpi.is_main_process():
            log.warning("%s casts doubt on this run:", self.get_name())
            for text in self.warnings:
                log.warning("%s", text)

    def _bind(self, found: binding.Binding) -> None:
        """Take these nuisance parameters. A likelihood that was built for others is dropped."""
        self._binding, sky = found, self._scope.sky
        if self._job is None and self._chain and (found.fixed, found.free) != (sky.fixed, sky.free):
            self._chain.changed("nuisance parameters")
            self._job, self._built = self._open(), None
        if self._job:
            job = self._job.with_nuisance(found.fixed, found.free)
            if job.sky != self._job.sky:
                self._built = None
            self._job, self._scope = job, job.scope

    def _needs_model(self) -> bool:
        return bool(self._options.refresh == "model" and self._options.iterations)

    def _check_theory(self, provider: Any) -> None:
        raise NotImplementedError

    def _sky(self, lmax: int, **params: float) -> np.ndarray:
        """The model's (multipoles, fields, fields) D_l at the current sample, as far as given."""
        raise NotImplementedError

    def _nuisance_at(self, params: Mapping[str, float]) -> dict[str, float]:
        return self._binding.fixed | values_of(self._binding.roles, params)

    def _use(self, form: OfSky) -> None:
        """Take another form. Only the private model of a refresh is ever given one."""
        self._built = replace(
            self._ready(), lmax=self._scope.selection.lmax, of_sky=form, of_r=None
        )
        self._states.clear()

    def _ready(self) -> Ready:
        """The form, which stays one fixed function from here on."""
        if self._built is None:
            assert self._job, "A likelihood that was not loaded has its job."
            with self._stopping(self._team):
                self._built = self._release.ready(self._job, self._of_r, self._model, self._r_alone)
                if self._chain:
                    self._chain.save(self._built, self._of_r, self.warnings, self._release)
        return self._built

    @property
    def _has_residual(self) -> bool:
        if self._job:
            return self._job.source.residuals is not None
        return bool(self._built and isinstance(self._built.of_r or self._built.of_sky, OverStrata))

    def _bind_residual(self, model: Any, built: Ready) -> None:
        """Of all the blocks that the parameter reaches, just one must have a residual."""
        ours = (one for one in model.likelihood.values() if isinstance(one, QMLLikelihood))
        owners = [
            one for one in ours if one._has_residual and RESIDUAL_PARAMETER in one.input_params
        ]
        if owners[1:]:
            with self._stopping(self._team):
                raise EclipseError(
                    f"{RESIDUAL_PARAMETER} reaches {len(owners)} blocks, each with a residual of "
                    "its own. Remove it, or give the others `input_params` without it."
                )
        self._residual_is_elsewhere = bool(owners) and self not in owners
        if not self._residual_is_elsewhere:
            self._over_strata(built.of_r or built.of_sky)

    def _over_strata(self, form: object) -> OverStrata[Any]:
        """The form, if the size of a residual can be sampled in it."""
        if isinstance(form, OverStrata) and form.can_be_sampled:
            return form
        with self._stopping():
            raise EclipseError(
                f"{RESIDUAL_PARAMETER} is the residual of a cleaning by multipole, and "
                f"{self.get_name()} has none to sample. Remove it from `params`. An older product "
                "must be made anew."
            )

    def _loglike(
        self, form: Callable[[Any], np.ndarray], sky: Any, params: Mapping[str, float]
    ) -> float:
        """Of a D_l or of r. The residual is marginalised, unless `params` has its size."""
        if RESIDUAL_PARAMETER in params and not self._residual_is_elsewhere:
            return self._over_strata(form).at(sky, params[RESIDUAL_PARAMETER])
        return float(form(sky)[0])

    def _evaluate(self, sky: np.ndarray, params: Mapping[str, float]) -> float:
        form = self._ready().of_sky
        return self._loglike(form, sky, params) if form and np.isfinite(sky).all() else -np.inf
