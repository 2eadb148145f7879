"""CAR maps are read in every layout, with their sky in its place, or else refused by name."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from car_sky import blank, harmonics, noise, pixel_rms, sampled, written
from inside import dataset_of
from pixell import enmap
from plain_sky import at_multipoles, said
from support import SHARED, band_mask, needs_shared

import cobaya_eclipse as eclipse
from cobaya_eclipse.files.car.source import describe
from cobaya_eclipse.options.options import Options

SKY = sampled(harmonics(0, 2400, 16), blank(10))
RMS = pixel_rms(4, SKY)
MAP = (SKY + noise(1, RMS, 3))[:, 2:15, 3:30]
BASE = {"units": "uK", "pol_convention": "COSMO", "fwhm_arcmin": 2400, "noise_uK_arcmin": 4}
UNSAID = {"pol_convention": None}


def read(**options):
    """The (Stokes, pixels) HEALPix map that the options give, with NaN outside its mask."""
    one = dataset_of(BASE | options).maps[0]
    return one.pixels.paint(one.vectors("map", slice(1))[:, 0], np.nan)


def variance(**options):
    one = dataset_of(BASE | {"map": MAP, "noise_uK_arcmin": None} | options).maps[0]
    return one.noise.toarray()


def random_patch(seed):
    """Of either geometry and any direction. It may reach a pole, and lie across RA 0 or 180."""
    rng = np.random.default_rng(seed)
    whole = blank(rng.choice([1.5, 2, 2.5]), ("fejer1", "cc")[seed % 2], ())
    rows, columns = whole.shape
    south, north = [(0, rows), (0, rows // 2), (rows // 3, rows), (10, rows - 20)][seed // 2 % 4]
    start, width = (
        rng.integers(columns),
        rng.integers(columns // 2, columns) if seed > 1 else columns,
    )
    patch = whole.extract_pixbox(
        [[south, start - columns // 2], [north, start - columns // 2 + width]]
    )
    return patch, (
        ...,
        slice(None, None, rng.choice([-1, 1])),
        slice(None, None, rng.choice([-1, 1])),
    )


@pytest.mark.parametrize("seed", range(8))
def test_any_layout_gives_healpys_sky_up_to_its_edges_and_the_poles(seed):
    """A shift by a tenth of a CAR pixel would fail, as would Q and U that were not carried."""
    cl = sum(at_multipoles(name, 2, 3, 1.0) for name in ("TT", "EE", "BB"))
    alm, (patch, flips) = harmonics(seed, 0, 3, cl), random_patch(seed)
    whole = blank(abs(patch.wcs.wcs.cdelt[1]), ("fejer1", "cc")[seed % 2])
    sky = sampled(alm, whole).extract(patch.shape, patch.wcs)[flips]
    one = dataset_of(BASE | {"map": sky, "fields": "TEB", "noise_uK_arcmin": 0}).maps[0]
    pixels, found = one.pixels, one.vectors("map", slice(1))[:, 0]
    # Each pixel's mean, from 256 points whose Q and U are turned by their own longitude.
    fine = hp.alm2map(alm, 16 * pixels.nside)
    polar, east = hp.pix2ang(16 * pixels.nside, np.arange(fine.shape[1]))
    centres = hp.pix2ang(pixels.nside, hp.ang2pix(pixels.nside, polar, east))
    gap = (east - centres[1] + np.pi) % (2 * np.pi) - np.pi
    carried = (fine[1] + 1j * fine[2]) * np.exp(2j * gap * np.cos((polar + centres[0]) / 2))
    expected = pixels.take(hp.ud_grade([fine[0], carried.real, carried.imag], pixels.nside))
    assert np.abs(found - expected).max() < 0.015 * expected.std()
    assert (found - expected).std() < 0.002 * expected.std()
    assert 0.8 < len(pixels.kept[0]) * pixels.area / patch.pixsizemap().sum() < 1 + 1e-6


def test_files_and_arrays_in_either_direction_are_one_map(tmp_path):
    expected = read(map=MAP)
    for i, flipped in enumerate([MAP[:, ::-1], MAP[1:, :, ::-1], MAP[None, :, ::-1, ::-1]]):
        np.testing.assert_allclose(read(map=flipped), expected, atol=1e-7)
        path = written(tmp_path / f"{i}.fits", flipped.astype("f4") / 1e6, BUNIT="K_CMB")
        np.testing.assert_allclose(read(map=path, units=None), expected, atol=1e-6)
    header = MAP.wcs.to_header()
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(MAP, header)]).writeto(tmp_path / "x.fits.gz")
    np.testing.assert_allclose(read(map=tmp_path / "x.fits.gz"), expected, atol=1e-7)


def test_an_array_that_moves_on_the_sky_is_another_input():
    moved = enmap.enmap(np.array(MAP), SKY[:, 3:, 3:].wcs)
    assert Options.of({"map": moved}).hashes != Options.of({"map": MAP}).hashes


@pytest.mark.parametrize("cards", [{"POLCCONV": "IAU"}, {"POLCONV": "iau"}, {}])
def test_the_sign_of_u_comes_from_the_header_or_the_option(cards, tmp_path):
    path = written(tmp_path / "iau.fits", MAP * [[[1]], [[1]], [[-1]]], **cards)
    found = read(map=path, pol_convention=None if cards else "IAU")
    np.testing.assert_allclose(found, read(map=MAP), atol=1e-7)


def test_the_sign_of_u_is_asked_for_only_where_it_matters(tmp_path, caplog):
    with pytest.raises(eclipse.EclipseError, match=r"map: .* sign of U.* pol_convention"):
        read(map=MAP, **UNSAID)
    read(map=MAP, fields="T", **UNSAID)
    stated = {"map": written(tmp_path / "m.fits", MAP, POLCCONV="COSMO"), "noise_units": "uK"}
    ones = MAP[0] * 0 + 1
    variance(**stated, **UNSAID, mask=ones, noise_map=ones, noise_type="rms")
    blocks = ones * np.array([[2, 1], [1, 2]])[..., None, None]
    with pytest.raises(eclipse.EclipseError, match=r"noise_map: .* sign of U"):
        variance(**stated, **UNSAID, noise_map=blocks, noise_type="covariance")
    np.testing.assert_allclose(read(**stated, pol_convention="IAU"), read(map=MAP), atol=1e-7)
    assert "read as COSMO, as its header says" in caplog.text


def test_the_option_serves_healpix_maps_too():
    maps = np.random.default_rng(0).normal(size=(2, 192))
    np.testing.assert_array_equal(read(map=maps, pol_convention="IAU"), maps * [[1], [-1]])


def test_a_stokes_axis_names_the_planes(tmp_path):
    axis = {"CTYPE3": "STOKES", "CRPIX3": 1, "WCSAXES": 3}
    path = written(tmp_path / "uqi.fits", MAP[::-1], CRVAL3=3, CDELT3=-1, **axis)
    np.testing.assert_allclose(read(map=path), read(map=MAP), atol=1e-7)
    with pytest.raises(eclipse.EclipseError, match="cannot tell which columns are Q, U"):
        read(map=written(tmp_path / "iq.fits", MAP[:2], CRVAL3=1, CDELT3=1, **axis))


def test_every_kind_of_noise_map_is_per_pixel():
    """Each describes one depth over the whole patch, although its values vary with declination."""
    rms, white = RMS[2:15, 3:30], variance(noise_uK_arcmin=4)
    matrix = rms**-2 * np.diag([0.3, 1, 1])[..., None, None]
    for kind, values, more in [
        ("rms", rms, {}),
        ("variance", enmap.enmap([rms**2] * 2), {}),
        ("inverse_variance", rms[::-1] ** -2, {}),
        ("inverse_covariance", matrix, {}),
        ("hits", rms**-2 / 9, {"noise_sigma0": 1 / 3}),
        ("hits", rms**-2 / 9, {"noise_uK_arcmin": 4}),
    ]:
        found = variance(noise_map=values, noise_type=kind, noise_units="uK", **more)
        np.testing.assert_allclose(found, white, rtol=1e-6, err_msg=kind)


@pytest.mark.parametrize("bad", [0, -1e-9, np.nan])
@pytest.mark.parametrize("kind", ["variance", "inverse_variance"])
def test_one_bad_pixel_of_a_noise_map_is_not_averaged_away(kind, bad):
    values = MAP[0] * 0 + 1
    values[6, 12] = bad
    options = {"noise_map": values, "noise_type": kind, "noise_units": "uK"}
    with pytest.raises(eclipse.EclipseError, match=r"noise_map.*near RA \d\d\.\d\d, dec -?\d"):
        variance(**options)
    assert np.isfinite(read(map=MAP, noise_uK_arcmin=None, mask=values > 0, **options)).any()


def test_nothing_under_the_mask_reaches_a_kept_pixel():
    mask = enmap.enmap(np.random.default_rng(0).random(MAP.shape[1:]) > 0.03, MAP.wcs)
    expected = read(map=MAP, mask=mask)
    assert 0 < np.isfinite(expected).sum() < np.isfinite(read(map=MAP)).sum()
    for junk in (np.nan, 0, 1e9):
        spoilt = enmap.enmap(np.where(mask, MAP, junk), MAP.wcs)
        np.testing.assert_array_equal(read(map=spoilt, mask=mask), expected)


def test_pixels_that_were_not_observed_are_reported():
    holed = MAP.copy()
    holed[:, 6, 12] = 0
    assert "exactly zero" in said(eclipse.estimate(**BASE, map=holed, bins=4))
    holed[:, 6, 12] = np.nan
    with pytest.raises(eclipse.EclipseError, match=r"NaN.*near RA"):
        read(map=holed)


def test_a_mask_may_be_in_the_other_pixels():
    kept = np.isfinite(read(map=MAP)[0])
    np.testing.assert_array_equal(
        np.isfinite(read(map=np.ones((2, 192)), mask=MAP[0] != 0)[0]), kept
    )
    found = np.isfinite(read(map=MAP, mask=band_mask(4))[0])
    np.testing.assert_array_equal(found, kept & (band_mask(4) > 0))


def test_a_template_goes_the_way_of_the_map():
    template = sampled(harmonics(5, 0, 8), SKY)[:, 2:15, 3:30]
    dataset = dataset_of(BASE | {"map": template, "templates": [template], "noise_uK_arcmin": 0})
    ((vector, _),) = dataset.templates.on(dataset.pixels)
    np.testing.assert_allclose(vector, dataset.maps[0].vectors("map", slice(1))[:, 0])


def test_so_do_pure_skies_and_a_bands_galaxy():
    clean = read(map=SKY, noise_uK_arcmin=0)
    channel = {"map": SKY + noise(1, RMS, 3), "foreground_map": SKY, "frequency_GHz": 145}
    pure = {"pure_e": SKY, "pure_b": SKY}
    (one,) = dataset_of(BASE | {"channels": [channel], "filter": pure}).maps
    np.testing.assert_allclose(one.read_foreground(), clean)
    np.testing.assert_allclose(one.vectors("pure_b", slice(1))[:, 0], clean.ravel())
    with pytest.raises(eclipse.EclipseError, match="Give the whole sky"):
        dataset_of(BASE | {"channels": [channel | {"foreground_map": MAP}]}).maps[
            0
        ].read_foreground()


def test_a_map_that_would_not_fit_in_memory_is_refused(monkeypatch):
    monkeypatch.setattr("cobaya_eclipse.files.car.regridding.memory_limit", lambda: 1e9)
    shape, wcs = enmap.fullsky_geometry(res=np.radians(1 / 60))
    with pytest.raises(eclipse.EclipseError, match=r"map: .*enmap.downgrade"):
        read(map=enmap.ndmap(np.broadcast_to(1.0, (2, *shape)), wcs))


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        ({"CTYPE1": "RA---CEA", "CTYPE2": "DEC--CEA", "PV2_1": 1}, "in the CEA projection"),
        ({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}, "in the TAN projection"),
        ({"CTYPE1": "RA---XYZ", "CTYPE2": "DEC--XYZ"}, "WCS that cannot be read.*XYZ"),
        ({"CRVAL2": -30, "LONPOLE": 180}, "oblique or rotated"),
        ({"PC1_2": 0.01}, "oblique or rotated"),
        ({"CTYPE1": "", "CTYPE2": ""}, "neither a HEALPix table nor a CAR"),
        ({"CDELT1": -15}, "some of the sky twice"),
        ({"CRPIX2": 20}, "some of the sky twice"),
        ({"COORDSYS": "G"}, "COORDSYS and a CTYPE1 that differ"),
    ],
)
def test_other_images_are_refused_by_name(cards, message, tmp_path):
    with pytest.raises(eclipse.EclipseError, match=f"map: .*m.fits.*{message}"):
        read(map=written(tmp_path / "m.fits", MAP, **cards))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"simulations": SKY[:, 2:15, 4:31]}, "simulations: .* same pixels"),
        ({"noise_map": np.ones(192), "noise_type": "hits"}, "noise_map: .* HEALPix pixels, but"),
        ({"templates": [np.ones((2, 192))]}, "templates: .* same pixels"),
        ({"mask": 1.0 * (np.arange(192) < 4)}, "cover no whole pixel"),
        ({"pixwin": "table.fits"}, "pixwin names a HEALPix table"),
        ({"map": np.array(MAP)}, "pixell's array with its WCS"),
        ({"map": enmap.zeros((2, 9, 9), enmap.geometry([0, 0], 0.1, (9, 9), "tan")[1])}, "TAN"),
    ],
)
def test_inputs_that_do_not_fit_a_car_map_are_refused(changes, message):
    with pytest.raises(eclipse.EclipseError, match=message):
        read(**{"map": MAP} | changes)


def test_a_galactic_mask_is_refused_beside_right_ascension(tmp_path):
    hp.write_map(tmp_path / "k.fits", band_mask(4), coord="G", dtype=float)
    with pytest.raises(eclipse.EclipseError, match=r"Galactic .* equatorial"):
        read(map=MAP, mask=tmp_path / "k.fits")


@needs_shared
def test_pixells_own_file_is_averaged_as_many_points_in_each_pixel_are():
    path = SHARED / "data" / "car" / "MM_lensed_071123.fits"
    found = read(map=path, fields="TEB", noise_uK_arcmin=0)
    points = enmap.upgrade(enmap.read_map(str(path))[:, 80:101], 30)
    dec, ra = points.posmap().reshape(2, -1)
    pixel = hp.ang2pix(32, np.pi / 2 - dec, ra)
    inner = hp.query_strip(32, np.radians(83), np.radians(97))
    for values, own in zip(points.reshape(3, -1), found, strict=True):
        expected = np.bincount(pixel, values)[inner] / np.bincount(pixel)[inner]
        assert (own[inner] - expected).std() < 0.02 * expected.std()


@needs_shared
def test_the_simons_observatorys_geometry():
    path = SHARED / "data" / "car" / "band_car_fejer1_5arcmin.fits"
    shape, wcs = enmap.read_map_geometry(str(path))
    band = enmap.zeros(shape, wcs, bool)
    grid = describe(band, "map", None, None).grid
    assert (grid.nside, grid.columns * grid.width) == (512, pytest.approx(2 * np.pi, abs=1e-14))
    np.testing.assert_allclose(np.degrees(grid.row_edges[[0, -1]]), [-70, 20])
    np.testing.assert_allclose(
        grid.areas[:: grid.columns], band.pixsizemap(broadcastable=True)[:, 0]
    )
    with pytest.raises(eclipse.EclipseError, match="truncated"):  # it is a header with no values
        read(map=path, fields="T")
