"""One sky, saved in many ways, gives one result. What is ambiguous is refused."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from support import SHARED, assert_same_result, needs_shared, pixel_rms, small_case, write_map

from cobaya_eclipse import EclipseError, estimate
from cobaya_eclipse.files.healpix import describe

RMS = pixel_rms(np.array([500, 2.5, 2.5]), 4)


@pytest.fixture
def case(tmp_path):
    options = small_case(tmp_path, "TEB", units=None)
    options["map"] = options["map"][0].astype(np.float32).astype(float)
    return options


def result_of(case, **changes):
    return estimate(**case | {"units": "uK"} | changes)


def blanked(maps, mask, value):
    return np.where(mask > 0, maps, value)


UK = {"column_units": "uK_CMB"}
MAP_FORMS = {
    "nested": lambda m, k: (hp.reorder(m, r2n=True), {"nest": True, **UK}),
    "float32": lambda m, k: (m, {"dtype": np.float32, **UK}),
    "unseen32": lambda m, k: (blanked(m, k, hp.UNSEEN), {"dtype": np.float32, **UK}),
    "nan": lambda m, k: (blanked(m, k, np.nan), UK),
    "partial": lambda m, k: (blanked(m, k, hp.UNSEEN), {"partial": True, **UK}),
    "partial nested": lambda m, k: (
        hp.reorder(blanked(m, k, hp.UNSEEN), r2n=True),
        {"partial": True, "nest": True, **UK},
    ),
    "kelvin": lambda m, k: (m / 1e6, {"column_units": "K_CMB"}),
    "mixed units": lambda m, k: (
        m / [[1e3], [1], [1]],
        {"column_units": ["mK, thermodynamic", "muK", "microK"]},
    ),
    "shuffled": lambda m, k: (
        m[[2, 0, 1]],
        {"column_names": ["u_stokes", "Temperature", "q"], **UK},
    ),
    "extra column": lambda m, k: ([k, *m], {"column_names": ["HITS", "I", "Q", "U"], **UK}),
    "iau": lambda m, k: (m * [[1], [1], [-1]], {"extra_header": [("POLCCONV", "IAU")], **UK}),
}


@pytest.mark.parametrize("form", MAP_FORMS)
def test_map_forms(form, case, tmp_path):
    maps, options = MAP_FORMS[form](case["map"], case["mask"])
    path = write_map(tmp_path / "ciel étoilé.fits.gz", maps, **options)
    assert_same_result(estimate(**case | {"map": path}), result_of(case))


def test_several_values_to_a_row_and_only_q_and_u(tmp_path, monkeypatch):
    case = small_case(tmp_path, nside=16, lmax=4, lmax_signal=4)
    write_map(tmp_path / "qu.fits", case["map"][0, 1:])
    assert fits.getheader(tmp_path / "qu.fits", 1)["TFORM1"] == "1024D"
    monkeypatch.setenv("HOME", str(tmp_path))
    assert_same_result(estimate(**case | {"map": "~/qu.fits"}), estimate(**case))


def test_columns_by_option_and_files_by_pattern(case, tmp_path):
    for i in (1, 2):
        write_map(tmp_path / f"sky{i}.fits", case["map"][::-1], column_names=["x", "y", "z"])
    found = result_of(case, map=str(tmp_path / "sky*.fits"), map_columns=["Z", 2, "x"])
    assert len(found["dl"]) == 2
    assert_same_result(found, result_of(case, map=list(case["map"])))


@pytest.mark.parametrize("form", ["uint8", "255", "column", "finer", "apodised", "nan"])
def test_mask_forms(form, case, tmp_path, caplog):
    mask, changes = case["mask"], {}
    if form == "column":
        path = write_map(tmp_path / "m.fits", [1 - mask, mask], column_names=["A", "GAL"])
        changes = {"mask_column": "gal"}
    else:
        values = {
            "uint8": mask.astype(np.uint8),
            "255": (255 * mask).astype(np.int16),
            "finer": hp.ud_grade(mask, 16).astype(np.uint8),
            "apodised": 0.3 + 0.5 * mask,
            "nan": np.where(mask, 1, np.nan),
        }[form]
        path = write_map(
            tmp_path / "m.fits", hp.reorder(values, r2n=True), nest=True, dtype=values.dtype
        )
    assert_same_result(result_of(case, mask=path, **changes), result_of(case))
    assert ("apodised" in caplog.text) == (form == "apodised")


def per_pixel_blocks(seed=0):
    mix = RMS[:, None] * np.random.default_rng(seed).normal(size=(192, 3, 8)) / 3
    return mix @ mix.swapaxes(1, 2)


def six(blocks):
    return blocks[:, [0, 0, 0, 1, 1, 2], [0, 1, 2, 1, 2, 2]].T


NO_LEVELS = {"noise_uK_arcmin": None, "noise_pol_uK_arcmin": None}


@pytest.mark.parametrize("route", ["harmonic", "pixel"])
@pytest.mark.parametrize("fields", ["EB", "TEB"])
def test_blocks_their_inverse_and_the_dense_matrix_agree(fields, route, case, tmp_path):
    blocks, flip = per_pixel_blocks(), np.outer([1, 1, -1], [1, 1, -1])
    case |= NO_LEVELS | {"fields": fields, "route": route}
    dense = np.block([[np.diag(blocks[:, i, j]) for j in range(3)] for i in range(3)])
    expected = result_of(case, noise_covariance=dense, noise_units="uK")
    np.save(tmp_path / "n.npy", dense / 1e6)
    fits.writeto(tmp_path / "n.fits", dense, fits.Header({"BUNIT": "uK^2"}))
    iau = write_map(
        tmp_path / "c.fits",
        six(blocks * flip) / 1e12,
        column_units="(K_CMB)^2",
        extra_header=[("POLCCONV", "IAU")],
    )
    inverse = write_map(tmp_path / "i.fits", six(np.linalg.inv(blocks)) * 1e6)
    for changes in (
        {"noise_covariance": tmp_path / "n.npy", "noise_units": "mK"},
        {"noise_covariance": tmp_path / "n.fits"},
        {"noise_map": iau, "noise_type": "covariance"},
        {"noise_map": inverse, "noise_type": "inverse_covariance", "noise_units": "mK"},
    ):
        assert_same_result(result_of(case, **changes), expected, 1e-7)


def test_hits_rms_and_variance_agree(case, tmp_path):
    hits = np.random.default_rng(0).integers(1, 50, 192) * case["mask"]
    with np.errstate(divide="ignore"):
        rms = RMS[:, None] * np.sqrt(hits[hits > 0].mean() / hits)
    expected = result_of(case, noise_map=write_map(tmp_path / "h.fits", hits), noise_type="hits")
    for kind, values in (("rms", rms), ("variance", rms**2)):
        found = result_of(case | NO_LEVELS, noise_map=values, noise_type=kind, noise_units="uK")
        assert_same_result(found, expected)


@needs_shared
def test_litebird_sim_blocks_equal_their_inverse(tmp_path):
    path = str(SHARED / "data" / "litebird_sim" / "destriper_{}_galactic.fits.gz")
    blocks = hp.read_map(path.format("npp"), field=None)
    options = {
        "map": path.format("binned_map"),
        "units": "uK",
        "noise_units": "uK",
        "lmax": 8,
        "mask": (blocks[0] > 0) & (blocks[3] + blocks[5] < 20 * blocks[0]),
        "lmax_signal": 8,
        "fwhm_arcmin": 0,
        "bins": 7,
        "fiducial_format": "uK",
        "cache": False,
        "fiducial": SHARED / "data" / "litebird_sim" / "Cls_Planck2018_for_PTEP_2020_r0.fits",
    }
    direct = estimate(**options, noise_map=path.format("npp"), noise_type="covariance")
    inverse = estimate(**options, noise_map=path.format("invnpp"), noise_type="inverse_covariance")
    assert_same_result(inverse, direct, 1e-4)


@pytest.mark.parametrize("route", ["harmonic", "pixel"])
def test_listed_templates_are_marginalised(route, case, tmp_path):
    dust, synchrotron = np.random.default_rng(1).normal(size=(2, 3, 192))
    synchrotron[0] = 0
    iau = write_map(
        tmp_path / "d.fits", dust * [[1], [1], [-1]], extra_header=[("POLCCONV", "IAU")]
    )
    case |= {"templates": [iau, synchrotron[1:], 2 * synchrotron[1:]], "route": route}
    dirty = result_of(case, map=case["map"] + 1e4 * dust - 300 * synchrotron)
    assert_same_result(dirty, result_of(case), 1e-7)
    assert dirty["chi2_dof"] == 3 * case["mask"].sum() - 6


def test_bad_maps_are_refused(case, tmp_path):
    maps, first = case["map"], np.flatnonzero(case["mask"])[0]
    gap = maps.copy()
    gap[1, first] = hp.UNSEEN

    def saved(name, values=maps, **options):
        return write_map(tmp_path / name, values, **options)

    whole = (tmp_path / saved("whole.fits")).read_bytes()
    packed = (tmp_path / saved("whole.fits.gz")).read_bytes()
    for name, data in (
        ("cut.fits", whole[:8000]),
        ("head.fits", whole[:3500]),
        ("cut.fits.gz", packed[:2000]),
        ("text.fits", b"hello"),
    ):
        (tmp_path / name).write_bytes(data)
    fits.delval(saved("unordered.fits"), "ORDERING", ext=1)
    for changes, words in [
        ({"map": tmp_path / "absent.fits"}, "absent.fits does not exist"),
        ({"map": tmp_path}, "cannot read"),
        *(
            ({"map": tmp_path / n}, "truncated, damaged or not FITS")
            for n in ("cut.fits", "head.fits", "text.fits")
        ),
        ({"map": tmp_path / "cut.fits.gz"}, "truncated"),
        ({"map": tmp_path / "unordered.fits"}, "RING or NESTED"),
        ({"map": saved("gap.fits", gap, dtype=np.float32)}, f"UNSEEN.*RING pixel {first}"),
        (
            {
                "map": saved(
                    "bad.fits",
                    np.where(gap < -1e30, -999, gap),
                    extra_header=[("BAD_DATA", -999.0)],
                )
            },
            f"RING pixel {first}",
        ),
        ({"units": None}, "states no units"),
        ({"units": "Jy"}, "unknown units 'Jy'"),
        ({"map": saved("rj.fits", column_units="K_RJ")}, "unknown units 'K_RJ'"),
        ({"map": saved("mk.fits", column_units="mK")}, "but units says 'uK'"),
        ({"map": saved("t.fits", maps[0])}, "cannot tell which columns are T, Q, U"),
        (
            {"map": saved("g.fits", coord="G"), "mask": saved("c.fits", case["mask"], coord="C")},
            "equatorial coordinates",
        ),
        ({"map2": hp.ud_grade(maps, 8)}, "map2: the array has Nside 8"),
        ({"mask": np.zeros(192)}, "is empty"),
        ({"mask": np.arange(192.0)}, "no mask"),
        ({"noise_uK_arcmin": -1}, "noise_uK_arcmin is -1.*negative"),
        (NO_LEVELS, "No noise level"),
        (
            NO_LEVELS | {"noise_map": -np.ones((3, 192)), "noise_type": "rms", "noise_units": "uK"},
            "negative",
        ),
        ({"noise_map": np.ones((3, 192)), "noise_type": "rms"}, "each give the pixel noise"),
        ({"lmax": 13, "lmax_signal": 13}, "carries at most 12"),
        ({"bins": [6, 4]}, "must rise strictly"),
        ({"lmxa": 3}, "Did you mean lmax"),
        ({"noise_uK_arcmin2": 3}, "map2, which is not set"),
    ]:
        with pytest.raises(EclipseError, match=words):
            result_of(case, **changes)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"units": "mK"}, "wrong units"),
        ({"noise_pol_uK_arcmin": 0.8}, "too low"),
        ({"noise_pol_uK_arcmin": 25}, "too high"),
        ({}, None),
    ],
)
def test_a_wrong_chi2_names_its_cause(changes, cause, case, caplog):
    caplog.set_level("WARNING")  # an earlier Cobaya run may have lowered it
    result_of(case, fields="EB", **changes)
    assert (cause or "chi2") in caplog.text if cause else "chi2" not in caplog.text


@pytest.mark.parametrize("seed", range(12))
def test_a_table_is_read_as_astropy_reads_it(seed, tmp_path):
    rng, path = np.random.default_rng(seed), tmp_path / "m.fits"
    repeat, hdus = rng.choice([1, 4, 48]), [fits.PrimaryHDU(np.ones(seed + 1))]
    for scaled in (False, True, False):
        columns = [
            fits.Column(name, f"{repeat}{kind}", array=rng.normal(size=(48 // repeat, repeat)))
            for name, kind in zip("abc", rng.choice(["E", "D"], 3), strict=True)
        ]
        hdus.append(fits.BinTableHDU.from_columns(columns))
        hdus[-1].header["TNOTE2" if scaled else "TNOTE3"] = 3.0
    fits.HDUList(hdus).writeto(path)
    path.write_bytes(path.read_bytes().replace(b"TNOTE2", b"TSCAL2"))
    source = describe(path, "map", "RING")
    assert [bool(part.plain) for part in source.parts.values()] == [True, False, True]
    expected = [fits.getdata(path, c.table).field(c.index).ravel() for c in source.columns]
    np.testing.assert_array_equal(list(source.read(source.columns)), expected)
    path.write_bytes(path.read_bytes()[:-2880])
    with pytest.raises(EclipseError, match="truncated"):
        list(source.read(source.columns))
