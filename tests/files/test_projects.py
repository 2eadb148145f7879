"""The layouts of Planck, WMAP, QUIJOTE, TOAST, CAMB and healpy, and the advice of messages."""

import re

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from matplotlib.image import imread
from support import (
    as_matrix,
    assert_same_result,
    pixel_rms,
    small_case,
    toy_dl,
    write_input,
    write_map,
)

from cobaya_eclipse import EclipseError, estimate
from cobaya_eclipse.cli.main import main
from cobaya_eclipse.files.beams import read_beam
from cobaya_eclipse.files.healpix import describe
from cobaya_eclipse.files.noise import read_noise_map
from cobaya_eclipse.files.spectrum import read_spectrum
from cobaya_eclipse.files.tables.edges import read_edges

ELL = np.arange(41.0)
BEAMS = hp.gauss_beam(0.15, 40, pol=True)[:, :2]
DL = toy_dl(40)
TO_CL = 2 * np.pi / np.maximum(ELL * (ELL + 1), 1)
NO_LEVELS = {"noise_uK_arcmin": None, "noise_pol_uK_arcmin": None}
VARIANCE = pixel_rms(np.array([[500], [2.5], [2.5]]), 4) ** 2 * (
    0.3 + hp.pix2vec(4, np.arange(192))[0] ** 2
)
TITLES = [
    "", "Beam window", "Gaussian beam", "Planck temperature beam", "T_CMB = 2.7255 K", "B",
    "Lensed Cls from CAMB in muK^2", "C_l [uK^2]; D_l = l(l+1)C_l/2pi", "noise of 2 mK arcmin",
    "best fit TT TE EE", "l is the multipole", "100 GHz", "not D_l", "polarization window",
]  # fmt: skip


def table(columns, unit=None, **cards):
    hdu = fits.BinTableHDU.from_columns(
        [fits.Column(n, "D", unit, array=v) for n, v in columns.items()]
    )
    hdu.header.update(cards)
    return hdu


def saved(path, *hdus, **cards):
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(cards)), *hdus]).writeto(path, overwrite=True)
    return path


def shuffled_text(path, rng, columns, remark=""):
    """Under a random title, in a random order, from a random multipole, perhaps unnamed."""
    named = rng.random() < 0.8
    names = [str(n) for n in rng.permutation(list(columns))] if named else list(columns)
    lines = [str(rng.choice(TITLES)), remark, " ".join(names) * named]
    rows = np.transpose([columns[name] for name in names])[rng.integers(3) :]
    np.savetxt(path, rows, header="\n".join(rng.permutation(lines)))
    return path


def right_or_refused(read, expected, draws):
    right = 0
    for seed in range(draws):
        try:
            found = read(np.random.default_rng(seed))
        except EclipseError:
            continue
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-30, err_msg=str(seed))
        right += 1
    assert right > draws / 3


def test_a_beam_is_right_or_refused(tmp_path):
    def read(rng):
        t, p = BEAMS.T
        layouts = [
            {"B_l": p},
            {"T": t, "P": p},
            {"B_l^2": p**2},
            {"W_l": p**2},
            {"W_l": p**2, "B_l": p},
        ]
        columns = layouts[rng.integers(len(layouts))]
        path = shuffled_text(tmp_path / "b", rng, {"l": ELL, **columns})
        if (
            "B_l" not in columns
            and "T" not in columns
            and "_l^2" not in path.read_text().replace("C_l", "")
        ):
            path.write_text("# squared\n" + path.read_text())  # unlabelled squares cannot be told
        return read_beam(path, "beam", "EB")[2:, 0]

    right_or_refused(read, BEAMS[2:, 1], 400)


def test_a_spectrum_is_right_or_refused(tmp_path):
    def read(rng):
        unit, scale = [("uK", 1), ("mK", 1e-6), ("K", 1e-12)][rng.integers(3)]
        kind, factor = [("D_l", 1), ("C_l", TO_CL)][rng.integers(2)]
        columns = dict(zip(("TT", "EE", "BB", "TE"), DL * factor * scale, strict=True))
        columns |= dict.fromkeys(["TB", "EB"][: 2 * rng.integers(2)], 0 * ELL)
        remark = f"{kind} in {unit}^2" * (rng.random() < 0.8)
        return read_spectrum(
            shuffled_text(tmp_path / "s", rng, {"l": ELL, **columns}, remark), "fiducial", "TEB"
        )

    right_or_refused(read, as_matrix(DL), 400)


def test_a_noise_map_is_right_or_refused(tmp_path):
    kinds = {
        "rms": (0.5, "RMS_{}"),
        "variance": (1, "{0}{0}_COV"),
        "inverse_variance": (-1, "WEI_{}"),
    }
    spellings = {
        0.5: ["{}", "{}_CMB"],
        1: ["{}2", "({}_CMB)^2", "1.0 {}2"],
        -1: ["1 / {}2", "{}^-2", "1.0 1 / {}2"],
    }

    def read(rng):
        (kind, (power, name)), (unit, scale) = (
            list(kinds.items())[rng.integers(3)],
            [("uK", 1), ("K", 1e-12)][rng.integers(2)],
        )
        order = rng.permutation(3)
        names = [name.format("IQU"[i]) for i in order]
        text = str(rng.choice(spellings[power])).format(unit)
        path = write_map(
            tmp_path / "n.fits",
            (VARIANCE[order] * scale) ** power,
            column_names=names,
            column_units=text,
        )
        chosen = [str(n) for n in rng.permutation(names)] if rng.random() < 0.5 else None
        asked = kind if rng.random() < 0.7 or power == 0.5 else str(rng.choice(list(kinds)))
        blocks = read_noise_map(
            describe(tmp_path / path, "n"), asked, "TQU", np.arange(192), chosen, None, ("c", "u")
        )
        return np.einsum("pii->ip", blocks)

    right_or_refused(read, VARIANCE, 90)


def test_beams_in_extensions_and_images(tmp_path):
    t, p = BEAMS.T
    sky = table({"I_STOKES": np.ones(192)}, ORDERING="RING", NSIDE=4)
    rimo = [
        table({"NOMINAL": b, "EIGEN_1": 0 * b}, EXTNAME=n)
        for n, b in (("BEAMWF_100", t), ("BEAMWF_143", p))
    ]
    windows = [
        table({f"{a}_2_{b}": w**2 * (a == b) for b in ("TT", "EE", "BB")}, EXTNAME=a)
        for a, w in (("TT", t), ("EE", p), ("BB", p))
    ]
    for hdus, end in (
        ([sky, table({"INT_BEAM": t, "POL_BEAM": p})], ""),
        ([table({"FREQUENCY": [100.0]}), *rimo], "[beamwf_143]"),
        (windows, ""),
        ([fits.ImageHDU(np.array([t, p, p, p]))], "[1]"),
    ):
        path = saved(tmp_path / "b.fits", *hdus)
        np.testing.assert_allclose(
            read_beam(path.with_name(path.name + end), "beam", "EB"), np.c_[p, p]
        )


def advice(call):
    with pytest.raises(EclipseError) as refusal:
        call()
    return re.findall(r'"([^"]+)"', str(refusal.value))[0]


def test_the_advice_of_each_message_works(tmp_path):
    path, zeros = tmp_path / "f", np.zeros((41, 2))
    for header, values in (
        ("", np.c_[ELL, DL.T]),
        ("", np.c_[ELL, (DL * TO_CL).T, zeros]),
        ("", np.c_[DL[[0, 3, 1, 2]].T / 1e12, ELL]),
        ("Lensed Cls in muK^2\nL TT EE BB TE", np.c_[ELL, DL.T]),
        ("L TT EE BB TE PP", np.c_[ELL, (DL * TO_CL).T / 1e6, ELL**2]),
    ):
        np.savetxt(path, values, header=header)
        given = advice(lambda: read_spectrum(path, "fiducial", "TEB"))
        np.testing.assert_allclose(read_spectrum(path, "fiducial", "TEB", given), as_matrix(DL))
    eb = 0.3 * np.sqrt(DL[1] * DL[2])
    hp.write_cl(tmp_path / "cl.fits", np.array([*DL, eb, 0 * eb]) * TO_CL)
    given = advice(lambda: read_spectrum(tmp_path / "cl.fits", "fiducial", "EB"))
    np.testing.assert_allclose(
        read_spectrum(tmp_path / "cl.fits", "fiducial", "EB", given)[:, 0, 1], eb
    )
    for header, values in (
        ("l W_l", BEAMS[:, 1] ** 2),
        ("", BEAMS),
        ("", np.c_[BEAMS[:, 1], 1e-3 * ELL]),
    ):
        np.savetxt(path, np.c_[ELL, values], header=header)
        given = advice(lambda: read_beam(path, "beam", "EB"))
        np.testing.assert_allclose(read_beam(path, "beam", "EB", given)[:, 0], BEAMS[:, 1])
    rimo = saved(
        tmp_path / "r.fits", table({"X": [1.0]}), *[table({"NOMINAL": BEAMS[:, 1]}) for _ in "ab"]
    )
    named = tmp_path / advice(lambda: read_beam(rimo, "beam", "T"))
    np.testing.assert_allclose(read_beam(named, "beam", "T")[:, 0], BEAMS[:, 1])


def test_what_cannot_be_a_beam_or_an_edge_is_refused(tmp_path):
    path, noise = tmp_path / "f", np.random.default_rng(0).random(41)
    for header, values, words in (
        ("", 100 * BEAMS[:, 0], "runs from"),
        ("", noise, "jumps"),
        ("theta B", BEAMS[:, 0], "angle"),
    ):
        np.savetxt(path, np.c_[ELL, values], header=header)
        with pytest.raises(EclipseError, match=words):
            read_beam(path, "beam", "T")
    path.write_text("upper edges\n4\n8\n")
    assert read_edges(path, "bins") == [4, 8]
    path.write_text("l0\n20\n")
    with pytest.raises(EclipseError, match="not a number"):
        read_edges(path, "bins")


@pytest.fixture
def case(tmp_path):
    return small_case(tmp_path, "TEB") | NO_LEVELS


def test_wmap_and_quijote_noise(case, tmp_path):
    hits, cards = 9 / VARIANCE[1], {"ORDERING": "RING", "NSIDE": 4}
    weights = {"N_OBS": hits, "QQ": 1.1 * hits, "QU": 0.2 * hits, "UU": 0.9 * hits}
    sky = dict(
        zip(("TEMPERATURE", "Q_POLARISATION", "U_POLARISATION"), case["map"][0] / 1e3, strict=True)
    )
    wmap = saved(
        tmp_path / "w.fits",
        table(sky | {"N_OBS": hits}, "mK", **cards),
        table(weights, **cards),
        SIGMA0_I=0.6,
        SIGMA0_P=3e-3,
    )
    inverse = np.outer([1 / 600**2, 0, 0, 1.1 / 9, 0.2 / 9, 0.9 / 9], hits)
    expected = estimate(
        **case, noise_map=inverse, noise_type="inverse_covariance", noise_units="uK"
    )
    for more in ({}, {"noise_sigma0": [600, 3], "noise_units": "uK"}):
        found = estimate(
            **case | {"map": wmap, "units": None}, noise_map=wmap, noise_type="hits", **more
        )
        assert_same_result(found, expected)
    columns = dict(zip(("WEI_I", "WEI_Q", "WEI_U"), 1e6 / VARIANCE, strict=True))
    quijote = saved(
        tmp_path / "q.fits",
        table(columns | {"I_STOKES": hits, "NHITS_I": hits}, "(mK_CMB)^(-2)", **cards),
    )
    expected = estimate(**case, noise_map=VARIANCE, noise_type="variance", noise_units="uK")
    assert_same_result(estimate(**case, noise_map=quijote, noise_type="inverse_variance"), expected)


def test_dense_matrices_nested_raw_and_singular(case, tmp_path):
    case |= {"noise_units": "uK"}
    ring = np.diag(VARIANCE.ravel()) + 1e-6
    order = (hp.nest2ring(4, np.arange(192)) + 192 * np.arange(3)[:, None]).ravel()
    nested, expected = ring[np.ix_(order, order)], estimate(**case, noise_covariance=ring)
    for kind in ("<f8", ">f8"):
        nested.astype(kind).tofile(tmp_path / "n.dat")
        assert_same_result(estimate(**case, noise_covariance=tmp_path / "n.dat"), expected)
    with pytest.raises(EclipseError, match="Set noise_ordering to NESTED"):
        estimate(**case, noise_covariance=nested)
    assert_same_result(estimate(**case, noise_covariance=nested, noise_ordering="NESTED"), expected)
    mode, weight = np.random.default_rng(0).normal(size=(3, 192)), np.linalg.inv(ring)
    seen = weight @ mode.ravel()
    weight -= np.outer(seen, seen) / (seen @ mode.ravel())
    dirty = case | {"map": case["map"] + 50 * mode, "noise_type": "inverse_covariance"}
    expected = estimate(**case, noise_covariance=ring, templates=[mode])
    assert_same_result(estimate(**dirty, noise_covariance=weight), expected, 1e-5)


def test_masks_by_name_frames_and_twice_the_same_map(tmp_path, caplog):
    case = small_case(tmp_path, "TEB")
    t, p = case["mask"], 1.0 * (hp.pix2vec(4, np.arange(192))[2] > -0.5)
    planck = write_map(
        tmp_path / "m.fits",
        [*case["map"][0], t, p],
        column_names=["I_STOKES", "Q_STOKES", "U_STOKES", "TMASK", "PMASK"],
    )
    for mask in (planck, planck + "[1]", np.array([t, p, p])):
        assert_same_result(estimate(**case | {"mask": mask}), estimate(**case, mask_pol=p))
    wmap = saved(tmp_path / "k.fits", table({"N_OBS": t}, ORDERING="RING"), SKYCOORD="Galactic")
    with pytest.raises(EclipseError, match="Galactic"):
        estimate(
            **case
            | {"mask": wmap, "map": write_map(tmp_path / "c.fits", case["map"][0], coord="C")}
        )
    with pytest.raises(EclipseError, match="map and map2 hold the same"):
        estimate(**case, map2=case["map"].astype(np.float32))
    with pytest.raises(EclipseError, match=r"Name one of \[0\], \[1\]"):
        estimate(**case | {"mask": planck + "[7]"})
    estimate(**case | {"map": planck, "mask": planck, "ordering": "NESTED"})
    assert "although `ordering` is NESTED" in caplog.text


def test_inspect_says_what_was_read(tmp_path, capsys):
    path = write_input(tmp_path, small_case(tmp_path))
    assert main(["inspect", path, "--out", str(tmp_path / "i.png")]) == 0
    text = capsys.readouterr().out
    for words in ("Q = Q_POLARISATION", "uK (by units)", "RING (by the header)", "COSMO", "Dl uK"):
        assert words in text
    assert imread(tmp_path / "i.png").std() > 0
    assert main(["estimate", path, "--out", str(tmp_path / "o.npz")]) == 0
    assert "Q = Q_POLARISATION" in capsys.readouterr().err
