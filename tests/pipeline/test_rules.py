"""Every rule of the table refuses its features, and does so before a map's values are read."""

import hooks
import numpy as np
import pytest
from car_sky import blank
from galactic_sky import FIVE
from plain_sky import NPIX, instrument, noise
from scipy import sparse

import cobaya_eclipse as eclipse
from cobaya_eclipse.observation.skies import FileSkies
from cobaya_eclipse.pipeline.rules import RULES

MAP, MANY, MATRIX = noise(0), noise(1, 40), sparse.eye_array(2 * NPIX, format="csr")
DENSE = {"noise_covariance": np.eye(2 * NPIX), "noise_units": "uK", "noise_uK_arcmin": None}
PURE = {"filter": {"pure_e": MANY, "pure_b": MANY}}
CAR = blank(10)
ITERATIVE = {"route": "iterative"}
KNEE = {"noise_knee": 10, "noise_slope": -2}
LENSING = {"lensing_template": MAP, "lensing_spectra": np.ones((9, 3))}


def bands(**first):
    entries = [{"map": MAP, "frequency_GHz": nu} for nu, _ in FIVE]
    return {"map": None, "channels": [entries[0] | first, *entries[1:]]}


def downgraded(**options):
    with pytest.MonkeyPatch.context() as patch:
        hooks.downgrade_to(patch, 2)
        eclipse.estimate(**options, lmax=4)


# For each rule in turn: a command, and options that break that rule alone.
CASES = [
    (lambda **_: eclipse.validate(product="nowhere.npz"), {}),
    (eclipse.prepare, {"nside": 2, "templates": [MAP]}),
    (eclipse.estimate, bands() | {"fields": "TEB"}),
    (eclipse.estimate, bands() | {"filter": MATRIX}),
    (eclipse.estimate, bands() | {"channels": [e | {"map": MANY} for e in bands()["channels"]]}),
    (eclipse.estimate, bands(fwhm_arcmin=2000, **DENSE)),
    (eclipse.estimate, bands() | KNEE | {"templates": [MAP]}),
    (eclipse.estimate, bands() | KNEE | {"cleaning": "pixel"}),
    (eclipse.estimate, {"cleaning": "multipole"}),
    (eclipse.estimate, {"gain_error": 0.01}),
    (eclipse.estimate, bands(angle_error=1) | {"frequency_spectra": "bands.fits"}),
    (eclipse.estimate, KNEE | {"filter": MATRIX}),
    (
        eclipse.nulls,
        KNEE | {"map2": MAP, "noise_map": 1.0 + np.arange(NPIX), "noise_type": "hits"} | ITERATIVE,
    ),
    (eclipse.validate, {"map": MANY}),
    (eclipse.simulate, PURE | {"simulations": MANY}),
    (eclipse.estimate, PURE | {"map2": MAP, "simulations": MANY, "simulations2": MANY}),
    (eclipse.estimate, PURE),
    (eclipse.estimate, {"map": None, "channels": [{"map": MAP} | PURE], "fields": "TEB"}),
    (eclipse.estimate, bands(**PURE)),
    (eclipse.estimate, {"map2": MAP, "templates": [MAP], "template_widths": [1]}),
    (eclipse.prepare, {"nside": 2} | LENSING),
    (eclipse.estimate, LENSING | PURE | {"simulations": MANY}),
    (eclipse.estimate, LENSING | {"simulations": MANY}),
    (
        eclipse.estimate,
        {"filter": {"matrix": MATRIX, "noise": "after"}, "noise_spectrum": np.ones(20)},
    ),
    (eclipse.estimate, {"map": CAR, "filter": {"polynomial": 1}}),
    (eclipse.simulate, {"map": CAR}),
    (downgraded, DENSE),
    (downgraded, {"filter": MATRIX}),
    (eclipse.estimate, DENSE | {"route": "iterative"}),
    (eclipse.estimate, {"filter": {"matrix": MATRIX, "noise": "binned"}, "route": "iterative"}),
    (eclipse.nulls, {}),
    (eclipse.nulls, {"map": None, "channels": [{"map": MAP}, {"map": noise(2, nside=8)}]}),
    (eclipse.estimate, {"frequency_spectra": "bands.fits"}),
]


@pytest.fixture(autouse=True)
def no_values(monkeypatch):
    def read(*args):
        raise hooks.SlowWork("a map's values")

    monkeypatch.setattr(FileSkies, "read", read)


@pytest.mark.parametrize(("rule", "case"), list(zip(RULES, CASES, strict=True)))
def test_a_rule_refuses_before_any_map_is_read(rule, case):
    command, changes = case
    with pytest.raises(eclipse.EclipseError) as refusal:
        command(**instrument(map=MAP) | changes)
    assert str(refusal.value).endswith(rule.mend)


@pytest.mark.parametrize(
    ("changes", "other"),
    [
        ({"form": "exact", "route": "iterative"}, "hybrid"),
        ({"form": "hybrid", "map2": MAP}, "score"),
        ({"form": "exact", "noise_simulations": MANY}, "score"),
    ],
)
def test_so_does_a_form_that_cannot_be(changes, other):
    with pytest.raises(eclipse.EclipseError, match=f"not possible.*Use form: {other}"):
        eclipse.validate(**instrument(map=MAP) | changes)


def test_features_that_combine_get_as_far_as_the_maps():
    with pytest.raises(hooks.SlowWork):
        eclipse.estimate(**instrument(map=MAP, map2=MAP, form="exact", filter={"remove_m": 1}))
