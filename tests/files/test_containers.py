"""The same numbers in any container are read alike, and a header that changes them is heeded."""

import gzip
from pathlib import Path

import h5py
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from pixell import enmap

from cobaya_eclipse import EclipseError
from cobaya_eclipse.files.beams import read_beam
from cobaya_eclipse.files.car.source import describe
from cobaya_eclipse.files.covariance import Request, read_covariance
from cobaya_eclipse.files.filters import read_matrix
from cobaya_eclipse.files.maps import find_skies, read_skies
from cobaya_eclipse.files.masks import mask_columns
from cobaya_eclipse.files.noise import read_noise_map
from cobaya_eclipse.files.notes import taking_notes
from cobaya_eclipse.files.spectrum import read_spectrum
from cobaya_eclipse.files.tables.bandpasses import read_band
from cobaya_eclipse.files.tables.edges import read_edges
from cobaya_eclipse.files.tables.transfer import read_transfer
from cobaya_eclipse.options import checks
from cobaya_eclipse.options.nested import filter_

RNG = np.random.default_rng(0)
SKY, NPIX = RNG.normal(size=(3, 48)), 48
NESTED = hp.reorder(SKY, r2n=True)
RING = {"ORDERING": "RING", "NSIDE": 2}
SHAPE, WCS = enmap.fullsky_geometry(np.radians(15))
PLANES = RNG.normal(size=(3, *SHAPE))
ELL = np.arange(30)
BEAM = np.exp(-ELL * (ELL + 1) / 900)
MIX = RNG.normal(size=(NPIX, 3, 8))
BLOCKS = MIX @ MIX.swapaxes(1, 2)


@pytest.fixture(autouse=True)
def doubts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with taking_notes() as notes:
        yield notes.doubts


def table(columns, unit="uK", **cards):
    forms = {name: "J" if values.dtype.kind == "i" else "D" for name, values in columns.items()}
    made = [fits.Column(name, forms[name], unit, array=values) for name, values in columns.items()]
    return fits.BinTableHDU.from_columns(made, fits.Header(RING | cards))


def image(planes, **cards):
    header = WCS.to_header()
    header.update({"BUNIT": "uK", "POLCCONV": "COSMO"} | cards)
    return fits.ImageHDU(planes, header)


def saved(*hdus):
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto("f.fits", overwrite=True)
    return Path("f.fits")


def text(header, *columns, name="t.txt"):
    np.savetxt(name, np.transpose(columns), header=header)
    return Path(name)


def every_container(**columns):
    """Files that hold these named columns, each both plain and gzipped."""
    text(" ".join(columns), *columns.values(), name="c.txt")
    np.save("c.npy", np.rec.fromarrays(list(columns.values()), names=list(columns)))
    np.savez_compressed("c.npz", **columns)
    with h5py.File("c.h5", "w") as file:
        file.create_group("group").update(columns)
    made = [fits.Column(name, "D", array=values) for name, values in columns.items()]
    fits.BinTableHDU.from_columns(made).writeto("c.fits", overwrite=True)
    for path in map(Path, ("c.txt", "c.npy", "c.npz", "c.h5", "c.fits")):
        yield path
        Path("packed").write_bytes(gzip.compress(path.read_bytes()))
        yield Path("packed")


def sky(origin, stokes="TQU", ordering=None, units=None):
    source = describe(origin, "map", ordering, None)
    return next(read_skies(find_skies(source, stokes, None, units)))[1]


def noise(origin, kind, stokes="QU"):
    source = describe(origin, "noise_map", None, None)
    return read_noise_map(source, kind, stokes, np.arange(source.size), None, "uK", ("cols", "u"))


def test_maps_in_every_container(doubts):
    for path in every_container(U=NESTED[2], I=NESTED[0], Q=NESTED[1]):
        np.testing.assert_allclose(sky(path, ordering="NESTED", units="uK"), SKY, err_msg=str(path))
    assert not doubts
    np.save("plain.npy", SKY)
    np.testing.assert_array_equal(sky(Path("plain.npy"), units="uK"), SKY)
    assert "Set `ordering`" in doubts[0]


def test_tables_in_every_container(doubts):
    for path in every_container(bl=BEAM[2:], ell=ELL[2:]):
        np.testing.assert_allclose(read_beam(path, "beam", "T")[2:, 0], BEAM[2:])
    for path in every_container(ell=ELL, BB=BEAM**2, EE=BEAM):
        np.testing.assert_allclose(read_transfer(path, "EB").T, [BEAM, BEAM**2])
    for path in every_container(ell=ELL, Dl_TT=BEAM):
        found = read_spectrum(path, "residual", "T", "uK", cmb=False)
        np.testing.assert_allclose(found[1:, 0, 0], BEAM[1:])
    for path in every_container(response=BEAM, freq_GHz=ELL + 90.5):
        np.testing.assert_allclose(read_band(None, path, "bandpass").transmission, BEAM)
    edges = {"bin_centre": np.r_[7, 12], "bin_high": np.r_[9, 14], "bin_low": np.r_[5, 10]}
    for path in every_container(**edges):
        assert read_edges(path, "bins") == [4, 9, 14]
    assert not doubts


def test_the_attributes_of_an_archive_are_its_header(doubts):
    flipped = NESTED * [[1], [1], [-1]] / 1e3
    with h5py.File("m.h5", "w") as file:
        file["map"] = flipped
        file["map"].attrs.update(ORDERING=np.bytes_("NESTED"), UNITS="mK", NSIDE=2)
        file.attrs["POLCCONV"] = "IAU"
    np.savez("m.npz", map=flipped, ivar=SKY**2, nest=True, unit="mK", polcconv="IAU")
    for name in ("m.h5", "m.h5[map]", "m.npz", "m.npz[map]"):
        np.testing.assert_allclose(sky(Path(name)), SKY)
    enmap.write_hdf("car.h5", enmap.enmap(PLANES, WCS), extra={"BUNIT": "uK", "POLCCONV": "COSMO"})
    np.testing.assert_array_equal(sky(Path("car.h5")), sky(saved(image(PLANES))))
    assert not doubts


def test_an_array_of_an_archive_is_picked_with_its_axis():
    np.savez("b.npz", ell=ELL[2:], bl_090=BEAM[2:] ** 2, bl_150=BEAM[2:])
    with pytest.raises(EclipseError, match="does not say what its 3 columns are"):
        read_beam(Path("b.npz"), "beam", "T")
    np.testing.assert_allclose(read_beam(Path("b.npz[bl_150]"), "beam", "T")[2:, 0], BEAM[2:])
    with pytest.raises(EclipseError, match=r"Name one of .*\[bl_090\]"):
        read_beam(Path("b.npz[bl]"), "beam", "T")


def test_matrices_in_archives():
    matrix = np.diag(1 + RNG.random(NPIX))
    np.savez("n.npz", cov=matrix, units="uK^2", ordering="RING")
    request = Request("noise_covariance", 2, "T", [np.arange(NPIX)], False, None, None, None)
    np.testing.assert_allclose(read_covariance(Path("n.npz"), request)[0], matrix)
    np.testing.assert_array_equal(read_matrix(Path("n.npz")).toarray(), matrix)
    np.savez("two.npz", a=matrix, b=matrix)
    with pytest.raises(EclipseError, match="holds the arrays a, b"):
        read_covariance(Path("two.npz"), request)


def test_objects_are_never_unpickled():
    np.savez("o.npz", map=np.array([{}], object))
    np.save("o.npy", np.array([{}], object))
    for name in ("o.npz", "o.npy"):
        with pytest.raises(EclipseError, match="objects"):
            sky(Path(name))


def test_a_damaged_file_is_read_or_refused():
    rng = np.random.default_rng(1)
    for path in every_container(I=SKY[0], Q=SKY[1], U=SKY[2]):
        whole = path.read_bytes()
        for end in rng.integers(10, len(whole) // 2, 4):
            Path("cut").write_bytes(whole[:end])
            with pytest.raises(EclipseError, match="map: cut"):
                sky(Path("cut"), ordering="RING", units="uK")


def test_a_stokes_parameter_in_each_extension(doubts):
    names = "TEMPERATURE", "Q_POLARISATION", "U_POLARISATION"
    pixels, rms = np.arange(NPIX)[::-1], 1 + SKY**2
    cut_sky = [
        table({"PIXEL": pixels, "SIGNAL": m[::-1], "SERROR": s[::-1]}, EXTNAME=name)
        for name, m, s in zip(names, SKY, rms, strict=True)
    ]
    np.testing.assert_array_equal(sky(saved(*cut_sky)), SKY)
    np.testing.assert_allclose(np.einsum("pii->ip", noise(saved(*cut_sky), "rms")), rms[1:] ** 2)
    mixed = table({"I": SKY[0]}), table({"Q": NESTED[1], "U": NESTED[2]}, ORDERING="NESTED")
    np.testing.assert_array_equal(sky(saved(*mixed)), SKY)
    right = sky(saved(image(PLANES)))
    for card in ("POLTYPE", "EXTNAME", "STOKES"):
        images = [image(PLANES[i], **{card: "IQU"[i]}) for i in (2, 0, 1)]
        np.testing.assert_array_equal(sky(saved(*images)), right)
        masks = mask_columns(describe(saved(*images), "mask", None, None), None, "QU")
        assert [column.table for column in masks] == [1, 3]
    assert not doubts


def test_the_axes_of_an_image_name_its_planes():
    right = sky(saved(image(PLANES)))
    radio = {"CTYPE3": "FREQ", "CTYPE4": "STOKES", "CRPIX4": 1, "CRVAL4": 3, "CDELT4": -1}
    for hdu in (
        image(PLANES[None, None]),
        image(PLANES[::-1, None], WCSAXES=4, **radio),
        image(PLANES[::-1], STOKES="UQI"),
    ):
        np.testing.assert_array_equal(sky(saved(hdu)), right)


IQU = dict(zip("IQU", SKY, strict=True))


@pytest.mark.parametrize(
    ("hdus", "words"),
    [
        ([table(IQU, WEIGHTED=True)], "WEIGHTED = True"),
        ([image(PLANES, WEIGHTED="T")], "WEIGHTED = T"),
        ([image(PLANES, ISWEIGHT=True)], "ISWEIGHT"),
        ([table(IQU, "1/K")], "still weighted"),
        ([table(IQU, INDXSCHM="SPARSE")], "INDXSCHM = SPARSE"),
        ([table(IQU, PIXTYPE="HEALSPARSE")], "PIXTYPE = HEALSPARSE"),
        ([table(IQU, ORDERING="NUNIQ")], "ORDERING = NUNIQ"),
        ([table(IQU, NSIDE="two")], "NSIDE = two"),
        ([image(PLANES, WCSAXES=3, CTYPE3="FREQ")], "FREQ plane"),
        ([image(PLANES, STOKES="IQUV")], "STOKES = 'IQUV'"),
        ([image(plane) for plane in PLANES], "name an extension"),
        ([table({"Q": SKY[1]}, COORDSYS="G"), table({"U": SKY[2]}, COORDSYS="C")], "COORDSYS"),
    ],
)
def test_a_header_that_could_change_a_number_is_refused_by_name(hdus, words):
    with pytest.raises(EclipseError, match=words):
        sky(saved(*hdus), "QU")


def test_headers_that_change_nothing(doubts):
    np.testing.assert_array_equal(sky(saved(table(IQU, INDXSCHM="EXPLICIT", WEIGHTED=False))), SKY)
    assert not doubts
    np.testing.assert_array_equal(sky(saved(table(IQU), table(IQU, "K"))), SKY)
    assert "another map in its extension 2" in doubts[0]


def test_of_several_images_none_is_taken_in_silence(doubts):
    sky(saved(image(PLANES), image(PLANES**2, EXTNAME="IVAR")))
    assert not doubts
    sky(saved(image(PLANES, EXTNAME="SPLIT1"), image(-PLANES, EXTNAME="SPLIT2")))
    assert "another map in its extension 2" in doubts[0]
    enmap.write_hdf("car.h5", enmap.enmap(PLANES, WCS), extra={"ivar": PLANES**2})
    with pytest.raises(EclipseError, match="holds the images data, ivar"):
        sky(Path("car.h5"))


def test_a_mask_beside_its_map():
    np.savez("both.npz", map=SKY, mask=SKY[0] > 0)
    for path in (Path("both.npz"), saved(table(IQU | {"MASK": SKY[0]}))):
        (column,) = mask_columns(describe(path, "mask", "RING", None), None, "QU")
        assert column.name.upper() == "MASK"


def test_a_matrix_of_weights_is_inverted_whole(doubts):
    inverse = np.linalg.inv(BLOCKS).transpose(1, 2, 0)
    for kind in ("inverse_variance", "inverse_covariance"):
        np.testing.assert_allclose(noise(inverse, kind), BLOCKS[:, 1:, 1:])
    no_t = np.zeros((3, 3, NPIX))
    no_t[1:, 1:] = np.linalg.inv(BLOCKS[:, 1:, 1:]).transpose(1, 2, 0)
    np.testing.assert_allclose(noise(no_t, "inverse_covariance"), BLOCKS[:, 1:, 1:])
    assert np.isnan(noise(no_t, "inverse_covariance", "T")).all()
    quijote = {"WEI_Q": inverse[1, 1], "WEI_U": inverse[2, 2], "COV_QU": BLOCKS[:, 1, 2]}
    assert not noise(saved(table(quijote, None)), "inverse_variance")[:, 0, 1].any()
    assert not doubts
    noise(BLOCKS.transpose(1, 2, 0), "variance")
    assert "correlates Q and U" in doubts[0]


def test_the_noise_of_t_alone_is_questioned_for_q_and_u(doubts):
    np.testing.assert_array_equal(noise(1 + SKY**2, "hits")[:, 1, 1], 1 / (1 + SKY[2] ** 2))
    noise(saved(table({"TEMPERATURE": SKY[0] ** 2}, None)), "variance")
    assert not doubts
    noise(saved(table({"II_COV": SKY[0] ** 2}, None)), "variance")
    assert "II_COV, the noise of T" in doubts[0]


@pytest.mark.parametrize("start", [0, 2])
@pytest.mark.parametrize("scale", [3e-8, 0.4, 2.0])
def test_a_beam_is_normalised_only_when_asked(scale, start, doubts):
    path = text("l B_l", ELL[start:], scale * BEAM[start:])
    with pytest.raises(EclipseError, match="normalise"):
        read_beam(path, "beam", "T")
    np.testing.assert_allclose(read_beam(path, "beam", "T", "normalise")[2:, 0], BEAM[2:])
    assert not doubts


def test_a_beam_that_is_a_little_off_one_is_questioned(doubts):
    path = text("l B_l", ELL, 1.05 * BEAM)
    np.testing.assert_allclose(read_beam(path, "beam", "T", "absolute")[:, 0], 1.05 * BEAM)
    read_beam(text("l B_l", ELL, BEAM * (1 - np.exp(-ELL / 4)), name="filtered"), "beam", "T")
    for fwhm in (0.01, 0.3, 1.2):
        read_beam(
            text("l T P", ELL[2:], *hp.gauss_beam(fwhm, 29, True)[2:, :2].T, name="g"), "b", "TEB"
        )
    assert not doubts
    np.testing.assert_allclose(read_beam(path, "beam", "T")[:, 0], 1.05 * BEAM)
    assert "B_0 is 1.05" in doubts[0]


def test_the_beams_of_several_bands_are_not_offered_as_fields():
    with pytest.raises(EclipseError, match='"l B - -"'):
        read_beam(text("ell f090 f150 f220", ELL, BEAM**1.01, BEAM, BEAM**0.99), "beam", "EB")


def test_a_column_of_remarks_is_skipped_but_a_spoilt_number_is_not():
    rows = [
        f'{ell},{value},"{"good, checked" * (ell % 2)}"'
        for ell, value in zip(ELL, BEAM, strict=True)
    ]
    Path("s.csv").write_text("\n".join(["ell,B_l,remark", *rows]))
    np.testing.assert_allclose(read_beam(Path("s.csv"), "beam", "T")[:, 0], BEAM)
    Path("s.csv").write_text("\n".join(["by,ell,B_l", *map("me,{},{}".format, ELL, BEAM)]))
    np.testing.assert_allclose(read_beam(Path("s.csv"), "beam", "T")[:, 0], BEAM)
    Path("s.csv").write_text("\n".join(["ell,B_l,remark", *rows, "30,lost,"]))
    with pytest.raises(EclipseError, match="'lost' is not a finite number"):
        read_beam(Path("s.csv"), "beam", "T")


def test_the_columns_of_a_spectrum_each_have_their_unit_and_may_repeat():
    header = "l Dl_TT[mK^2] Dl_EE[uK^2] Dl_BB[uK^2] Dl_TE[uK^2] Dl_ET[uK^2]"
    found = read_spectrum(text(header, ELL, BEAM / 1e6, *[BEAM] * 4), "residual", "TEB", cmb=False)
    np.testing.assert_allclose(found[1:, 0, :2], np.c_[BEAM, BEAM][1:])
    for path, words in (
        (text(header, ELL, *[BEAM] * 4, 2 * BEAM, name="a"), "TE twice"),
        (text("uK^2\nl Dl_EE Cl_BB", ELL, BEAM, BEAM, name="b"), "some columns of C_l"),
    ):
        with pytest.raises(EclipseError, match=words):
            read_spectrum(path, "residual", "EB", cmb=False)


@pytest.mark.parametrize(
    ("content", "edges"),
    [
        ("# For low l, from lmin = 2\n6\n11", [6, 11]),
        ("# Upper edges. Each lower edge follows from them.\n6\n11", [6, 11]),
        ("# low-l bins\n6\n11", [6, 11]),
        ("# The first multipole of each bin\n2\n7", "lower edges"),
        ("2 6 4\n7 11 9", [6, 11]),
        ("lmax,lmin\n6,2\n11,7", [6, 11]),
        ("l_lo l_hi\n30 60", [29, 60]),
        ("lower_edge_of_bin\n2\n7", "lower edges"),
        ("ell_min\n2\n7", "lower edges"),
        ("# The left edges of the bins\n2\n7", "lower edges"),
        ("# l_eff\n4\n9", "centres"),
        ("lmin lmax\n2 7\n7 12", "one above the end"),
        ("6 4\n11 9", "upper edges"),
    ],
)
def test_the_edges_of_bins(content, edges):
    Path("e").write_text(content)
    if isinstance(edges, str):
        with pytest.raises(EclipseError, match=edges):
            read_edges(Path("e"), "bins")
    else:
        assert read_edges(Path("e"), "bins") == edges


@pytest.mark.parametrize(
    ("check", "value"),
    [
        (checks.LEVEL, 1e200),
        (checks.LEVEL, 10**400),
        (checks.MULTIPOLE, 10**5000),
        (checks.bins, np.array(np.nan)),
        (checks.path, "a\0b"),
        (checks.maps, [np.ones(12), np.ones(48)]),
        (filter_, {"polynomial": 1000}),
    ],
    ids=range(7),
)
def test_an_absurd_value_is_refused_by_name(check, value):
    with pytest.raises(EclipseError, match="but must be"):
        checks.checked("option", value, check)
