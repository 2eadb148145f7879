"""A fit that fails at a few multipoles, and the warnings that stay with its result."""

import re

import numpy as np
import pytest
import sacc
import yaml
from cobaya import run
from plain_sky import at_multipoles, camb_cl, instrument, noise, said, sky
from support import SHARED, needs_shared, write_input

import cobaya_eclipse as eclipse
from cobaya_eclipse import plots
from cobaya_eclipse.cli.main import main


def observed(cl, seed=0, **changes):
    """At Nside 8, with noise enough that a few bright multipoles leave the pixels' chi2 alone."""
    maps = sky(seed, cl=cl, nside=8) + noise(seed, nside=8, level=20)
    return instrument(8, map=maps, noise_uK_arcmin=20, **changes)


def named(text, spectrum):
    ranges = re.findall(rf"{spectrum} at l = (\d+)(?: to (\d+))?", text)
    return {ell for low, high in ranges for ell in range(int(low), int(high or low) + 1)}


def warnings_of(kind, options):
    return (
        said(eclipse.estimate(**options))
        if kind == "estimate"
        else " ".join(kind(options).warnings)
    )


@pytest.mark.parametrize(
    ("kind", "changes"),
    [
        ("estimate", {}),
        ("estimate", {"route": "iterative", "bins": 2}),
        (eclipse.RLikelihood, {}),
        (eclipse.RLikelihood, {"form": "hl"}),
        (eclipse.ClLikelihood, {"form": "hybrid"}),
    ],
)
def test_the_multipoles_that_fail_are_named(kind, changes):
    text = warnings_of(kind, observed(camb_cl() + at_multipoles("BB", 10, 11, 0.02), **changes))
    assert {10, 11} <= named(text, "BB") <= set(range(6, 16))
    assert not warnings_of(kind, observed(camb_cl(), **changes))


def test_eb_is_judged_until_the_angle_is_known():
    options = instrument(8, noise_uK_arcmin=1, fiducial_r=0)
    turned = ([1, 1j] @ sky(0, cl=camb_cl(0), nside=8)) * np.exp(2j * np.radians(4))
    options["map"] = np.array([turned.real, turned.imag]) + noise(1, nside=8, level=1)
    for kind in ("estimate", eclipse.RLikelihood):
        text = warnings_of(kind, options | {"spectra": ["EE", "BB"]})
        assert named(text, "EB")
        assert "would fit with another pol_angle" in text
    assert not eclipse.RLikelihood(options | {"nuisance": {"pol_angle": 4}}).warnings


@pytest.mark.parametrize(("form", "dl"), [("auto", 3), ("gaussian", 0.03)])
def test_what_ell_range_leaves_out_is_not_judged(form, dl):
    """The pixel forms project those multipoles out. The others keep the variance that they leak."""
    options = observed(camb_cl() + at_multipoles("BB", 2, 3, dl), form=form)
    assert named(" ".join(eclipse.RLikelihood(options).warnings), "BB") & {2, 3}
    warnings = eclipse.RLikelihood(options | {"ell_range": [6, 16]}).warnings
    assert all(text.startswith("form: gaussian is inaccurate") for text in warnings)


def test_an_r_that_cannot_be_draws_a_warning_unless_it_was_meant():
    options = observed(camb_cl(0.7))
    for kind in ("estimate", eclipse.RLikelihood):
        assert "no larger r is credible" in warnings_of(kind, options)
        assert "no larger r is credible" in warnings_of(kind, options | {"fiducial_r": None})
        assert not warnings_of(kind, options | {"fiducial_r": 0.7})
    assert not warnings_of(eclipse.RLikelihood, observed(camb_cl(0.1), fiducial_r=0))


@needs_shared
@pytest.mark.slow
def test_wmaps_raw_v_band_is_not_trusted():
    folder = SHARED / "data" / "wmap"
    options = {
        "map": folder / "wmap_band_iqumap_r9_7yr_V_v4_udgraded32.fits",
        "mask": folder / "wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits",
        "units": "mK", "fwhm_arcmin": 21, "noise_uK_arcmin": 607, "lmax": 32, "lmax_signal": 32,
    }  # fmt: skip
    text = warnings_of(eclipse.RLikelihood, options)
    assert "no larger r is credible" in text
    assert all(3 in named(text, spectrum) for spectrum in ("EE", "BB", "EB"))


def test_warnings_travel_to_the_product_the_chain_and_the_plots(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    options = observed(camb_cl() + at_multipoles("BB", 10, 11, 0.02))
    options["map"] = np.array([0 * options["map"][0], *options["map"]])
    assert main(["estimate", write_input(tmp_path, options), "--out", "r.npz", "--quiet"]) == 0
    (text,) = np.load("r.npz", allow_pickle=False)["warnings"]
    assert text in (tmp_path / "r.txt").read_text()
    assert text in sacc.Sacc.load_fits("r.sacc.fits").metadata["warnings"]

    likelihood = {"cobaya_eclipse.RLikelihood": {"product": "r.npz", "ell_range": [2, 5]}}
    info = {"likelihood": likelihood, "params": {"r": {"prior": [0, 0.3], "ref": 0.02}}}
    info |= {"sampler": {"mcmc": {"max_samples": 100, "seed": 1}}, "output": "c"}
    capsys.readouterr()
    run(info)
    before, after = capsys.readouterr().out.split("Sampling complete")
    assert text in before
    assert text in after
    stored = yaml.safe_load((tmp_path / "c.updated.yaml").read_text())
    assert text in stored["likelihood"]["cobaya_eclipse.RLikelihood"]["warnings"]
    run(info | {"sampler": {"mcmc": {"max_samples": 150, "seed": 1}}}, resume=True)

    figures = []
    monkeypatch.setattr(plots, "save", lambda figure, _: figures.append(figure))
    for source in ("r.npz", "c"):
        capsys.readouterr()
        assert main(["plot", source, "--out", "plots"]) == 0
        assert text in capsys.readouterr().err
    assert all("WARNING: The best-fitting" in one.get_supxlabel() for one in figures)
