"""Small skies and files for the tests, made with healpy and not with the package."""

import re
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import yaml

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(
    not (SHARED / "reference").is_dir(), reason="the reference data in ../shared are absent"
)
NAMES = ("tt", "ee", "bb", "te")


def toy_dl(lmax=64, r=0.01):
    """Columns TT EE BB TE of D_l, with the sizes of the real ones."""
    ell = np.arange(lmax + 1.0)
    bump = 1 / (1 + (ell / 5) ** 4)
    ee, bb = 0.03 * bump + 1e-5 * ell**2 + 2e-3, 3e-7 * ell**2 + r * (0.015 * bump + 1e-3)
    return np.array([900 + 5 * ell, ee, bb, 0.4 * np.sqrt(900 * ee)]) * (ell > 1)


def as_columns(matrix):
    """(l, 3, 3) to rows TT EE BB TE."""
    return matrix[:, [0, 1, 2, 0], [0, 1, 2, 1]].T


def as_matrix(dl, fields="TEB"):
    tt, ee, bb, te = dl
    matrix = np.array([[tt, te, 0 * tt], [te, ee, 0 * tt], [0 * tt, 0 * tt, bb]]).T
    index = ["TEB".index(f) for f in fields]
    return matrix[:, index][:, :, index]


def write_fiducial(path, dl):
    np.savetxt(path, np.column_stack([np.arange(dl.shape[1]), *dl, 0 * dl[0], 0 * dl[0]]))
    return str(path)


def band_mask(nside, cut=0.35):
    x, _, z = hp.pix2vec(nside, np.arange(12 * nside**2))
    return 1.0 * (np.abs(z + 0.1 * x) > cut)


def patch_mask(nside, height=0.75):
    return 1.0 * (hp.pix2vec(nside, np.arange(12 * nside**2))[0] > height)


def pixel_rms(level, nside):
    return level / hp.nside2resol(nside, arcmin=True)


def skies(dl, nside, fwhm, noise, count=1, seed=0, angle=0.0, noise_seed=None):
    """(count, 3, npix) with no pixel window. `noise` is (T, P) in uK arcmin."""
    lmax = dl.shape[1] - 1
    ell = np.arange(lmax + 1)
    cl = dl * 2 * np.pi / np.maximum(ell * (ell + 1), 1)
    state = np.random.get_state()
    np.random.seed(seed)
    beam = np.radians(fwhm / 60)
    maps = np.array([hp.synfast(cl, nside, lmax=lmax, fwhm=beam, new=True) for _ in range(count)])
    np.random.set_state(state)
    turned = (maps[:, 1] + 1j * maps[:, 2]) * np.exp(2j * np.radians(angle))
    maps[:, 1], maps[:, 2] = turned.real, turned.imag
    rms = pixel_rms(np.array([noise[0], noise[1], noise[1]]), nside)[:, None]
    return maps + rms * np.random.default_rng(noise_seed or seed).normal(size=maps.shape)


def small_case(folder, fields="EB", nside=4, dl=None, count=1, seed=0, **changes):
    """Options for a band-limited sky with lmax = 2 Nside, held in arrays."""
    dl = toy_dl(4 * nside) if dl is None else dl
    fwhm = 2.4 * hp.nside2resol(nside, arcmin=True)
    maps = skies(dl[:, : 2 * nside + 1], nside, fwhm, (500, 2.5), count, seed)
    return {
        "map": maps, "units": "uK", "mask": band_mask(nside), "fields": fields,
        "lmax": 2 * nside, "lmax_signal": 2 * nside, "fwhm_arcmin": float(fwhm),
        "pixwin": False, "noise_uK_arcmin": 500, "noise_pol_uK_arcmin": 2.5,
        "fiducial": write_fiducial(folder / "fiducial.dat", dl), "cache": False,
    } | changes  # fmt: skip


def write_map(path, maps, **options):
    hp.write_map(str(path), maps, **{"dtype": np.float64, "overwrite": True, **options})
    return str(path)


def on_disk(folder, options):
    """The same options with every array in a FITS file."""
    return {
        key: write_map(folder / f"{key}.fits", value[0] if value.ndim == 3 else value)
        if isinstance(value, np.ndarray) else value
        for key, value in options.items()
    }  # fmt: skip


def write_input(folder, options, kind="ClLikelihood", **blocks):
    info = {"likelihood": {f"cobaya_eclipse.{kind}": on_disk(folder, options)}, **blocks}
    (folder / "case.yaml").write_text(yaml.safe_dump(info), "utf-8")
    return str(folder / "case.yaml")


def pulls(result, dl):
    """(estimate - expectation) / error, for skies drawn from rows TT EE BB TE."""
    rows = dict(zip(("TT", "EE", "BB", "TE"), dl[:, 2 : int(result["lmax"]) + 1], strict=True))
    truth = np.concatenate([rows.get(name, 0 * rows["TT"]) for name in result["spectra"]])
    return (result["dl"] - result["windows"] @ truth) / np.sqrt(result["covariance"].diagonal())


def assert_unbiased(pull):
    """Means within 4.2 standard errors, and unit scatter."""
    assert np.abs(pull.mean(axis=0)).max() < 4.2 / np.sqrt(len(pull))
    assert np.abs(pull.std(axis=0) - 1).max() < 7 / np.sqrt(len(pull))
    assert abs(pull.var(axis=0).mean() - 1) < 1.5 / np.sqrt(len(pull))


def assert_same_result(found, expected, tolerance=1e-8):
    error = np.sqrt(expected["covariance"].diagonal())
    assert np.abs((found["dl"] - expected["dl"]) / error).max() < tolerance
    gap = (found["covariance"] - expected["covariance"]) / np.outer(error, error)
    assert np.abs(gap).max() < tolerance


def logged_r(text):
    """The best fit and the ends of the interval that a log gives first. A limit starts at 0."""
    number = r"(-?\d[\d.]*(?<!\.)(?:e-\d+)?)"
    pattern = rf"best fit r = {number}, (?:68% interval {number} to|r <) {number}"
    return tuple(float(one or 0) for one in re.search(pattern, text).groups())


def numbers(path):
    return np.array(Path(path).read_text().split(), float)


def assert_matches_fortran(folder, expected):
    """The same files, each within 1e-6 of its error bar."""
    wanted = {path.stem: numbers(path) for path in expected.iterdir()}
    assert {path.stem for path in folder.iterdir()} == set(wanted)

    def root_diagonal(flat):
        return np.sqrt(flat[:: round(len(flat) ** 0.5) + 1])

    for name, values in wanted.items():
        if name.startswith("FisherMatrix"):
            scale = np.outer(root_diagonal(values), root_diagonal(values)).ravel()
        elif name in ("CoupledPower", "NoiseBias"):
            scale = root_diagonal(wanted["FisherMatrix"])
        elif name in ("ChiSquare", "Positions"):
            scale = np.ones(1)
        else:
            scale = wanted.get("FisherErrorDl", wanted.get("FisherErrorBinnedDl"))
        gap = (numbers(folder / f"{name}.dat") - values).reshape(-1, len(scale))
        assert np.abs(gap / scale).max() < 1e-6, name
