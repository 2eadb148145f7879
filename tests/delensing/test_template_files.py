"""Templates as their makers write them, and the wrong ways to give one."""

import car_sky
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from support import write_map
from template_sky import TemplateSky

import cobaya_eclipse as eclipse
from cobaya_eclipse import EclipseError

SKY = TemplateSky(seed=5)
OPTIONS = SKY.options | {"fiducial_r": 1e-4, "bins": 5, "cache": True}
OTHERS = TemplateSky(count=20, seed=4)
ALM, MAPS = SKY.template_alm[0], SKY.templates()[0]


def estimate(**changes):
    return eclipse.estimate(**OPTIONS | changes)


def gap(result, reference):
    """The largest difference of their bandpowers and their amplitudes, in sigma."""
    amplitude = result["lensing_amplitude"] - reference["lensing_amplitude"]
    dl = (result["dl"] - reference["dl"]) / np.sqrt(reference["covariance"].diagonal())
    return max(np.abs(dl).max(), abs(amplitude / reference["lensing_amplitude_error"]).max())


def written_alm(path, alm, **cards):
    hp.write_alm(str(path), alm)
    with fits.open(path, "update") as hdus:
        hdus[-1].header.update(cards)
    return path


@pytest.fixture(scope="module")
def reference():
    return estimate()


FORMATS = {
    "B": lambda path: {"lensing_template": written_alm(path, ALM)},
    "TEB": lambda path: {"lensing_template": written_alm(path, [9 * ALM, -ALM, ALM])},
    "B in K": lambda path: {"lensing_template": written_alm(path, 1e-6 * ALM, TUNIT2="K_CMB")},
    "TQU, nested, IAU, mK": lambda path: {
        "lensing_template": write_map(
            path,
            hp.reorder(1e-3 * np.array([MAPS[0], MAPS[0], -MAPS[1]]), r2n=True),
            nest=True,
            column_units="mK",
            extra_header=[("POLCCONV", "IAU")],
        )
    },
    "beam": lambda _: {"lensing_template": SKY.templates(500.0), "lensing_fwhm_arcmin": 500},
    "Wiener": lambda _: {
        "lensing_template": SKY.b_maps(SKY.known, 32),
        "lensing_spectra": np.column_stack([SKY.ell, SKY.removed, SKY.removed]),
    },
    "units of the map's header": lambda path: {
        "map": write_map(path, 1e-6 * OPTIONS["map"][0], column_units="K", column_names=["Q", "U"]),
        "units": None,
        "lensing_template": 1e-6 * MAPS,
    },
    "CAR": lambda path: {
        "lensing_template": car_sky.written(
            path,
            car_sky.sampled(np.array([0 * ALM, ALM, ALM]), car_sky.blank(1.5)),
            POLCCONV="COSMO",
        )
    },
}


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_same_result(reference, tmp_path, name):
    result = estimate(**FORMATS[name](tmp_path / "template.fits"))
    assert gap(result, reference) < 0.03
    assert not len(result["warnings"])


def test_a_table_may_have_a_header_and_only_some_multipoles(reference, tmp_path):
    rows = SKY.spectra[[2, 5, 9, 14, 19, 23]]
    np.savetxt(tmp_path / "spectra.csv", rows, delimiter=",", header="ell,auto,cross", comments="")
    assert gap(estimate(lensing_spectra=tmp_path / "spectra.csv"), reference) < 0.03
    np.savetxt(tmp_path / "swapped.txt", rows[:, [0, 2, 1]], header="ell cross auto")
    with pytest.raises(EclipseError, match="must be the third"):
        estimate(lensing_spectra=tmp_path / "swapped.txt")


def test_gaps_zeros_and_a_mask_all_mark_where_a_template_ends():
    masked = estimate(lensing_mask=SKY.half)
    for blank in (hp.UNSEEN, 0):
        assert gap(estimate(lensing_template=np.where(SKY.half, MAPS, blank)), masked) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["whole", "masked", "cut skies", "worse elsewhere"])
def test_simulations_give_the_description(kind):
    simulated, sky = TemplateSky(16, count=60, seed=6), TemplateSky(16, seed=7)
    pairs = {"templates": simulated.templates(), "skies": simulated.maps_of(simulated.alm, 32)}
    options = sky.options | {"lensing_spectra": None, "lensing_simulations": pairs}
    if kind == "cut skies":
        pairs["skies"] = np.where(
            hp.smoothing(hp.ud_grade(sky.mask, 32), 0.2) > 0.01, pairs["skies"], np.nan
        )
    if kind == "worse elsewhere":
        options["mask"] = sky.mask * (hp.pix2vec(16, np.arange(3072))[1] > 0.25)
        pairs["templates"] = pairs["templates"] * (0.2 + 0.8 * sky.half)
        options["lensing_template"] = options["lensing_template"] * (0.2 + 0.8 * sky.half)
    result = eclipse.estimate(
        **options, lensing_mask=sky.half if kind == "masked" else None, bins=8
    )
    found, modes = result["lensing_stated_dl"][8:] / sky.removed[8:], 2 * sky.ell[8:] + 1
    assert abs(np.average(found, weights=modes) - 1) < 0.025
    assert np.abs(found - 1).max() < 0.1
    assert not len(result["warnings"])


REFUSED = {
    "wrong sign": {"lensing_template": -MAPS},
    "does not correlate.*frame": {"lensing_template": TemplateSky(seed=6).templates()},
    "Check its units": {"lensing_template": 1e-6 * MAPS},
    "removes 2.* times the lensing": {
        "lensing_spectra": SKY.spectra * [1, 1, 2],
    },
    "must be in the same order": {
        "lensing_spectra": None,
        "lensing_simulations": {"templates": OTHERS.templates(), "skies": OTHERS.signal[::-1]},
    },
    "next to none of the maps' sky": {"lensing_mask": 1 - SKY.mask},
    "holds nothing above": {"lensing_fwhm_arcmin": 1e5},
    "and A_lens": {"nuisance": {"A_lens": 0.5}},
    "other gaps than the first": {
        "map": [OPTIONS["map"]] * 2,
        "lensing_template": [MAPS, MAPS * SKY.half],
    },
    "three columns": {"lensing_spectra": SKY.spectra[:, :2]},
    "rising multipoles": {"lensing_spectra": SKY.spectra[::-1]},
    "second column": {"lensing_spectra": SKY.spectra * [1, -1, 1]},
    "needs one description": {"lensing_spectra": None},
    "lensing_spectra describes lensing_template": {"lensing_template": None},
    "fields: T lacks": {"fields": "T"},
    "2 template.* for 1 sky": {"lensing_template": [MAPS, MAPS]},
    "zero or has no value": {"lensing_template": 0 * MAPS},
    "gives them no templates": {"simulations": TemplateSky(count=80).signal},
    "mapping such as": {"lensing_simulations": {"templates": MAPS}},
    "in pairs": {
        "lensing_spectra": None,
        "lensing_simulations": {"templates": [MAPS, MAPS], "skies": MAPS},
    },
}  # fmt: skip


@pytest.mark.parametrize("message", REFUSED)
def test_a_wrong_template_is_refused(message):
    with pytest.raises(EclipseError, match=message):
        estimate(**REFUSED[message])


def test_a_template_in_another_frame_is_refused(tmp_path):
    sky = write_map(tmp_path / "sky.fits", OPTIONS["map"][0], coord="G", column_names=["Q", "U"])
    template = written_alm(tmp_path / "alm.fits", ALM, COORDSYS="C")
    with pytest.raises(EclipseError, match=r"lensing_template.*equatorial.*Galactic"):
        estimate(map=sky, lensing_template=template)
    with pytest.raises(EclipseError, match=r"lensing_mask.*equatorial.*Galactic"):
        estimate(map=sky, lensing_mask=write_map(tmp_path / "mask.fits", SKY.half, coord="C"))


DOUBTED = {
    "has an amplitude of": {"lensing_spectra": SKY.spectra * [1, 1, 0.6]},
    "the maps' own B modes": {"lensing_template": SKY.b_maps(SKY.alm[:, 1], 16)}
    | {"lensing_spectra": np.column_stack([SKY.ell, SKY.dl()[1], 0.7 * SKY.dl()[1]])},
    "times the power": {"lensing_template": SKY.templates(500.0)},
}


@pytest.mark.parametrize("message", DOUBTED)
def test_a_template_that_is_not_as_described_draws_a_warning(message):
    assert any(message in text for text in estimate(**DOUBTED[message])["warnings"])


@pytest.mark.slow
def test_a_lensing_template_among_the_templates_is_named(tmp_path):
    sky = TemplateSky(16)
    options = sky.plain | {"bins": 8, "fiducial_r": 1e-4, "cache": True}
    other = TemplateSky(16, seed=1).known
    with_e = sky.maps_of(np.stack([other, sky.known], axis=1), fwhm=sky.fwhm)
    dust = sky.scaled(other, (1.0 + sky.ell) ** -1.25)
    for template, named in (sky.b_maps(sky.known), True), (with_e, True), (sky.b_maps(dust), False):
        notes = eclipse.estimate(**options, templates=[template[0]])["warnings"]
        assert any("lensing_template" in text for text in notes) == named
    with pytest.raises(EclipseError, match="lensing_template"):
        eclipse.estimate(**options, templates=[written_alm(tmp_path / "alm.fits", ALM)])
