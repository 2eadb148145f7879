"""What the two likelihoods share."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, cast

import numpy as np
from cobaya import mpi
from cobaya.likelihood import Likelihood
from cobaya.log import LoggedError

from .. import __version__
from ..errors import EclipseError
from ..files.notes import Notes, taking_notes
from ..files.storage.cache import digest
from ..forms.over_residuals import OverStrata
from ..forms.recipes import OfSky
from ..options.checks import checked, nearest, number, unknown
from ..options.options import Options
from ..options.table import NOT_DATA, OPTIONS, defaults_yaml
from ..pipeline.features import Feature
from ..pipeline.fiducial import ModelFitter
from ..pipeline.job import Job, Scope
from ..pipeline.reading import checked_headers
from ..pipeline.ready import Ready, ready
from ..pipeline.run import open_job
from ..runtime.doubts import doubt
from ..runtime.progress import details_at_debug, headline, log, quiet_unless
from ..runtime.team import SOLO, Team
from ..sky.parameters import Roles, claimed_by, declared_in, roles_of, values_of
from . import binding, calls
from .before_sampling import Outcome, before_sampling, conclude
from .best_fit import model_fitter
from .chain import ChainFile, other_blocks_of_post
from .model_fit import Inputs
from .ranks import building_team, in_private_model
from .running import current_run

_CITIZEN_YAML = """
# Filled in for you: a hash of the input files, which stops a chain from resuming on
# changed data; the nuisance parameters that this block lists as its own; and the options
# that it states beside a product, which override the product's.
input_hash:
own_params:
stated_options:
# Filled in for you too: the warnings that cast doubt on the chain.
warnings:
type: CMB
speed: 1000
# An error stops the run, and never passes as ln L = -inf.
stop_at_error: true
"""
# The r that the residual of a cleaning by multipole mimics, for a user who wants it in the chain.
RESIDUAL_PARAMETER = "r_residual"
# So many bytes take under a second.
_QUICKLY_HASHED = 10**8
_LATER = [name for name, option in OPTIONS.items() if option.later]


def options_in(block: Mapping[str, Any] | None) -> Options:
    """The data options of a likelihood block."""
    return Options.of({name: value for name, value in (block or {}).items() if name in OPTIONS})


def _check_headers(options: Options) -> None:
    """Before large files are hashed, which reads them whole. The job will note what they say."""
    size = sum(map(os.path.getsize, filter(os.path.isfile, options.files)))
    if size > _QUICKLY_HASHED and not options.product:
        with taking_notes(), quiet_unless(False):
            checked_headers(options, [Feature.LIKELIHOOD])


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
        "stated_options",
        "warnings",
        *_LATER,
    )
    _of_r = False
    _options: Options
    _team: Team
    _release = __version__
    _scope: Scope
    _notes: Notes
    # A likelihood that was loaded from a chain's file has no job.
    _job: Job | None = None
    _built: Ready | None = None
    _chain: ChainFile | None = None
    _model: ModelFitter | None = None
    # Whether the residual that `params` samples is another block's.
    _residual_is_elsewhere = False
    # The model for which it was last made ready, and the warnings that its fit drew there.
    _ready_for: Any = None
    _verdict: tuple[str, ...] = ()
    # Whether the theory's spectra are to be checked at the next sample.
    _unchecked = False
    _is_idle = False

    def __init__(self, info: Mapping[str, Any] | None = None, *args: Any, **kwargs: Any) -> None:
        # In a model, Cobaya hands over its own record of the block.
        self._given, self._standalone = (
            cast(dict[str, Any], info or {}),
            kwargs.get("standalone", True),
        )
        super().__init__(self._given, *args, **kwargs)
        if self._standalone and hasattr(self, "_scope") and not self._needs_model():
            conclude(self, self._outcome_alone())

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

        It also forgets a block's own `params`, and which options were defaults, so those are
        recorded. `version` is left out, so that a block has one only if Cobaya has compared it.
        """
        given = input_options or {}
        current_run()
        defaults = {k: v for k, v in defaults.items() if k != "version" or k in given}
        try:
            _check_headers(options := options_in({**defaults, **given}))
            found = input_hash(options)
        except EclipseError:
            return defaults  # `initialize` reports it
        stated = sorted(name for name in OPTIONS if given.get(name) is not None)
        return {
            **defaults,
            "input_hash": found,
            "own_params": declared_in(given),
            "stated_options": stated if "product" in stated else None,
        }

    @contextmanager
    def _stopping(self, team: Team = SOLO) -> Iterator[None]:
        """Stop the run with a short message. Of a team's ranks, only the first speaks."""
        try:
            with quiet_unless(team.rank == 0), details_at_debug(), taking_notes(self._notes):
                yield
        except EclipseError as error:
            level = "debug" if team.rank else "error"
            raise LoggedError(self.log, "%s", error, level=level) from None

    def _check_names(self) -> None:
        """Cobaya looks for misspelt options in an input, but not in a direct call."""
        known = {*NOT_DATA, *self.get_defaults(), *dir(type(self))}
        for name in sorted(set(self._given) - known):
            if nearest(name, OPTIONS, cutoff=0.8):
                raise unknown("option", name, OPTIONS)
            self.log.warning("%r is no option of this likelihood, so it does nothing.", name)

    def _open(self) -> Job:
        """Read and check the inputs, and plan the job."""
        options = self._chain.options_of_job() if self._chain else self._options
        job = open_job(options, Feature.LIKELIHOOD, team=self._team)
        job.notes.doubts.extend(text for text in self._notes.doubts if text not in job.notes.doubts)
        self._notes, self.warnings = job.notes, job.notes.doubts
        return job

    def _as_recorded(self, options: Options) -> Options:
        """The spelling of the options that has the recorded hash, if any has."""
        found = (
            spelt for spelt in options.spellings() if self.input_hash in (None, input_hash(spelt))
        )
        return next(found, options)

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
            self._release, loaded = chain.release, chain.load(input_hash(self._options))
        if loaded is None:
            self._job = self._open()
            self._scope = self._job.scope
            return
        self._built, self._scope, self.warnings = loaded[0], loaded[0].scope, self._notes.doubts
        for text in loaded[1]:
            doubt(text)

    def initialize(self) -> None:
        self._notes, self._team = Notes(), (world := building_team())
        name, of_cobaya = self.get_name(), not self._standalone and not in_private_model()
        self._blocks_left_out = other_blocks_of_post(name) if of_cobaya else []
        with self._stopping(world):
            with world.agreed():
                self._check_names()
                options = options_in({key: getattr(self, key) for key in OPTIONS})
                if self.input_hash is None:
                    _check_headers(options)
                stated = frozenset([*options.changed, *(self.stated_options or [])])
                self._options = options = self._as_recorded(replace(options, stated=stated))
            if len(set(world.gather(digest(options.record(), options.hashes)))) == 1:
                kind = "RLikelihood" if self._of_r else "ClLikelihood"
                if of_cobaya:
                    self._chain = ChainFile.of(name, self._given, options, kind, world)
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
        self._constants: dict[str, float] = {}

    def get_version(self) -> str:
        """That of the chain, so that every later resume knows where it began."""
        return self._release

    @property
    def _title(self) -> str:
        """The block's name in the log."""
        name = str(self.get_name())
        return name.rpartition(".")[2] if name.startswith("cobaya_eclipse.") else name

    def _own_block(self) -> dict[str, Any]:
        return {"own_params": self.own_params or [], "nuisance": self.nuisance}

    def get_can_support_params(self) -> list[str]:
        named = roles_of(self._options.nuisance, self.own_params or [])
        return (
            [source for source in named.values() if isinstance(source, str)]
            + ["r"] * self._of_r
            + [RESIDUAL_PARAMETER]
        )

    def _roles(self, given: list[str], others: tuple["QMLLikelihood", ...] = ()) -> Roles:
        """The roles that act, when the parameters `given` reach this likelihood."""
        blocks = [*(other._own_block() for other in others), *self._blocks_left_out]
        claimed = set().union(*map(claimed_by, blocks))
        roles = roles_of(self._options.nuisance, self.own_params or [], claimed)
        present = {
            k: source
            for k, source in roles.items()
            if not isinstance(source, str) or source in given
        }
        scope = self._scope
        return binding.acting({**scope.kept, **present}, scope.selection, bool(scope.sky.residual))

    def _roles_in(self, model: Any) -> Roles:
        ours = (block for block in model.likelihood.values() if isinstance(block, QMLLikelihood))
        return self._roles(
            list(self.input_params), tuple(block for block in ours if block is not self)
        )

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
        elsewhere: set[Any] = set().union(*map(claimed_by, self._blocks_left_out))
        for other in model.components:
            if isinstance(other, QMLLikelihood):
                elsewhere |= {*other._roles_in(model).values(), *["r"] * other._of_r}
            else:
                elsewhere |= set(other.input_params)
        with self._stopping(self._team):
            if "r" in given and "r" in constants:
                checked("r", constants["r"], number(-1e6, 1e6))
            used = {*roles.values(), *["r"] * self._of_r, RESIDUAL_PARAMETER}
            binding.check_idle([name for name in given if name not in used], constants, elsewhere)
            self._bind(binding.Binding.of(roles, constants))
            binding.describe(self._binding)
            self._check_theory(provider)
        self._constants = {name: constants[name] for name in given if name in constants}
        if self._needs_model() and not self._built:
            self._model = model_fitter(model.info(), self.get_name(), self._team)
        built = self._ready()
        if RESIDUAL_PARAMETER in given:
            self._bind_residual(model, built)
        blocks = {
            k: block for k, block in model.likelihood.items() if isinstance(block, QMLLikelihood)
        }
        if self is not [*blocks.values()][-1] or self._ready_for is model or in_private_model():
            return
        self._ready_for = model
        before_sampling(model, blocks)
        # Cobaya writes these to the chain's updated.yaml, where `cobaya-eclipse plot` finds them.
        for block in (block for block in blocks.values() if not block._standalone):
            # Only an empty list replaces those that an earlier run's file has brought.
            none: list[str] | None = [] if block._given.get("warnings") else None
            block._given["warnings"] = list(block.warnings) or none

    def close(self, *args: Any) -> None:
        """Repeat the result and the warnings at the end of a run, when they have scrolled by."""
        if not mpi.is_main_process():
            return
        for line in self._built.summary if self._built else ():
            headline("%s: %s", self._title, line)
        if self.warnings:
            log.warning("%s casts doubt on this run:", self._title)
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

    def _theory(self) -> np.ndarray:
        """What the theory gives at the current sample."""
        raise NotImplementedError

    def _sky(self, lmax: int, params: Inputs, theory: np.ndarray | None = None) -> np.ndarray:
        """The model's (multipoles, fields, fields) D_l, as far as given.

        `theory` stands in for the current sample's.
        """
        raise NotImplementedError

    def _logp(self, params: Inputs, theory: np.ndarray | None = None, rough: bool = False) -> float:
        """ln L at one point, whose parameters have been checked, or a quick and `rough` one."""
        built = self._ready()
        if built.of_r:
            return self._loglike(built.of_r, params["r"], params)
        sky = self._sky(max(built.lmax, self._scope.selection.lmax), params, theory)
        if rough and built.rough and np.isfinite(sky).all():
            return float(built.rough(sky)[0]) + built.beyond_form(sky)
        return self._evaluate(sky, params)

    @contextmanager
    def _idle(self) -> Iterator[None]:
        """Give Cobaya ln L = 0 at no cost, while only its theory is wanted."""
        self._is_idle = True
        try:
            yield
        finally:
            self._is_idle = False
            self._states.clear()

    @property
    def _in_model(self) -> bool:
        return getattr(self, "provider", None) is not None

    def _checked_logp(self, params: Mapping[str, Any]) -> float | np.ndarray:
        """ln L for any call: at one point, or at each point of some arrays."""
        if self._is_idle:
            return 0.0
        if calls.is_plain(params, self.input_params, self._constants):
            return self._logp(params)
        with self._stopping():
            sampled = [name for name in self.input_params if name not in self._constants]
            calls.check_names(params, self.input_params, sampled)
            shape, points = calls.points_of(params, self._constants)
        values = np.reshape([self._logp(point) for point in points], shape)
        return values if shape else float(values)

    def _own(self, inputs: Inputs) -> dict[str, float]:
        """Those of a model's parameters that reach this block."""
        return {name: inputs[name] for name in self.input_params or ["r"] * self._of_r}

    def _outcome_alone(self) -> Outcome | None:
        """The best fit, for a likelihood that is in no model."""
        return None

    def _check_spectra(self) -> None:
        """Check what the theory gives at the current sample."""

    def _nuisance_at(self, params: Mapping[str, float]) -> dict[str, float]:
        return self._binding.fixed | values_of(self._binding.roles, params)

    def _use(self, form: OfSky) -> None:
        """Take another form. Only the private model of a refresh is ever given one."""
        self._built = replace(
            self._ready(),
            lmax=self._scope.selection.lmax,
            of_sky=form,
            of_r=None,
            zero=0.0,
            over_amplitude=None,
        )
        self._states.clear()

    def _use_zero(self, zero: float) -> None:
        self._built = replace(self._ready(), zero=zero)
        self._states.clear()

    def _ready(self) -> Ready:
        """The form, which stays one fixed function from here on."""
        if self._built is None:
            assert self._job, "A likelihood that was not loaded has its job."
            with self._stopping(self._team):
                name = "" if in_private_model() else self._title
                self._built = ready(name, self._job, self._of_r, self._model)
        return self._built

    @property
    def _has_residual(self) -> bool:
        if self._job:
            return self._job.source.residuals is not None
        return bool(self._built and isinstance(self._built.of_r or self._built.of_sky, OverStrata))

    def _bind_residual(self, model: Any, built: Ready) -> None:
        """Of all the blocks that the parameter reaches, just one must have a residual."""
        ours = (block for block in model.likelihood.values() if isinstance(block, QMLLikelihood))
        owners = [
            block
            for block in ours
            if block._has_residual and RESIDUAL_PARAMETER in block.input_params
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
                f"{self.get_name()} has none to sample. Remove it from `params`."
            )

    def _loglike(
        self, form: Callable[[Any], np.ndarray], sky: Any, params: Mapping[str, float]
    ) -> float:
        """Of a D_l or of r. The residual is marginalised, unless `params` has its size."""
        if RESIDUAL_PARAMETER in params and not self._residual_is_elsewhere:
            value = self._over_strata(form).at(sky, params[RESIDUAL_PARAMETER])
        else:
            value = float(form(sky)[0])
        return value + self._ready().beyond_form(sky)

    def _evaluate(self, sky: np.ndarray, params: Mapping[str, float]) -> float:
        form = self._ready().of_sky
        return self._loglike(form, sky, params) if form and np.isfinite(sky).all() else -np.inf
