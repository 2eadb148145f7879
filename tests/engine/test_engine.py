"""The engine against the dense definition."""

import healpy as hp
import numpy as np
import pytest
from dense import Dense, assert_same_statistics
from scipy import sparse

from cobaya_eclipse.engine.dense.estimator import Engine, measure
from cobaya_eclipse.engine.dense.matrix import Backend
from cobaya_eclipse.engine.dense.tiles import Tiles
from cobaya_eclipse.engine.indexing import Pixels
from cobaya_eclipse.engine.instrument import Instrument, from_blocks
from cobaya_eclipse.engine.maps import Maps
from cobaya_eclipse.errors import EclipseError
from cobaya_eclipse.runtime.team import SOLO
from cobaya_eclipse.spectra import restrict

NSIDE, LMAX, LMAX_SIGNAL = 4, 5, 8
SMALL_TILES = Backend(SOLO, lambda order: Tiles(order, 42))
ROUTES = ["harmonic", "pixel"]


def sky(fields, kind="parity", lmax=LMAX_SIGNAL):
    block = np.array([[900, 2.5, 0.05], [2.5, 0.03, 2e-4], [0.05, 2e-4, 1e-4]])
    dl = block * (1 + 0.1 * np.arange(lmax + 1))[:, None, None]
    if kind == "no BB":
        dl[:, 2] = dl[:, :, 2] = 0
    elif kind == "hole":
        dl[3] = 0
    elif kind == "faint":
        dl *= 1e-14
    elif kind == "zero":
        dl *= 0
    elif kind == "rank one":
        dl[:] = np.outer([30, 0.1, 0.01], [30, 0.1, 0.01])
    elif kind == "split":
        dl[:, 0, 1:] = dl[:, 1:, 0] = 0
    return restrict(dl, fields)


def setup(fields, seed=0, noise="pixel", templates=0, lmax=LMAX_SIGNAL, fwhm=0.4):
    """A random instrument, its dense twin and three data vectors."""
    rng = np.random.default_rng(seed)
    mask_t, mask_p = (np.flatnonzero(np.random.default_rng(i).random(192) < 0.4) for i in (1, 2))
    kept = {"T": (mask_t,), "EB": (mask_p,) * 2, "TEB": (mask_t, mask_p, mask_p)}[fields]
    pixels = Pixels(NSIDE, fields, kept)
    level = np.array([2.0 if s == "T" else 0.01 for s in pixels.stokes])
    rms = np.repeat(level, [len(p) for p in kept]) * rng.uniform(0.5, 2, pixels.size)
    covariance = sparse.csr_array(sparse.diags_array(rms**2 * (noise != "none")))
    if noise == "blocks":
        mix = level[:, None] * rng.normal(size=(len(pixels.sites), len(level), 6))
        covariance = from_blocks(pixels, mix @ mix.swapaxes(1, 2))
    elif noise == "dense":
        mix = rms[:, None] * rng.normal(size=(pixels.size, 5))
        covariance = covariance.toarray() + mix @ mix.T
    noise_cl = np.outer(1 / (1 + np.arange(lmax + 1)), level**2) * (noise == "spectrum")
    beam = hp.gauss_beam(fwhm, lmax, pol=True)[:, ["TEB".index(f) for f in fields]]
    z = np.linalg.qr(rng.normal(size=(pixels.size, templates)))[0]
    spectrum = noise_cl[:, :, None] * np.eye(len(fields))
    plain = covariance if noise == "dense" else covariance.toarray()
    dense = Dense(NSIDE, fields, kept, beam, plain, z, noise_cl)
    return Instrument(pixels, beam, covariance, spectrum, z), dense, rng


def draw(dense, dl, rng):
    values, vectors = np.linalg.eigh(dense.signal(dl) + dense.noise)
    return vectors * np.sqrt(np.abs(values)) @ rng.normal(size=(len(values), 3))


def run(instruments, data, dl, route, **options):
    engines = [Engine(i, LMAX, route=route, backend=SMALL_TILES, **options) for i in instruments]
    result = measure(engines, [Maps.of(x) for x in data], dl)[0]
    return {**vars(result), "y": result.y}


def check(fields, route, kind="parity", **options):
    instrument, dense, rng = setup(fields, **options)
    dl = sky(fields, kind, instrument.lmax)
    x = draw(dense, dl, rng)
    found, expected = run([instrument], [x], dl, route), dense.statistics(dl, LMAX, x)
    assert_same_statistics(found, expected)
    np.testing.assert_allclose(found["chi2"][0], expected["chi2"], rtol=1e-8)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("fields", ["T", "EB", "TEB"])
def test_fields(fields, route):
    check(fields, route)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(("kind", "templates"), [("parity", 2), ("split", 0)])
def test_no_signal_above_lmax(kind, templates, route):
    check("TEB", route, kind, lmax=LMAX, templates=templates)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("kind", ["no BB", "hole", "faint", "zero", "rank one", "split"])
def test_awkward_fiducials(kind, route):
    check("TEB", route, kind)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("noise", ["pixel", "blocks", "dense", "spectrum"])
def test_noise_models_with_templates(noise, route):
    check("TEB", route, noise=noise, templates=2, seed=5)


def test_zero_noise_takes_the_pixel_route():
    check("EB", "auto", noise="none", lmax=12, fwhm=0.1)


def test_zero_noise_with_too_few_modes_is_refused():
    with pytest.raises(EclipseError, match="singular"):
        check("EB", "auto", noise="none", lmax=6)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("kind", ["parity", "split"])
def test_cross_spectra(kind, route):
    templates = 2 * (kind == "parity")
    a, dense_a, rng = setup("TEB", 1, templates=templates)
    b, dense_b, _ = setup("TEB", 2, templates=templates, fwhm=0.25)
    dl = sky("TEB", kind)
    x, z = draw(dense_a, dl, rng), draw(dense_b, dl, rng)
    found = run([a, b], [x, z], dl, route)
    assert_same_statistics(found, dense_a.statistics(dl, LMAX, x, dense_b, z))
    assert not found["noise_bias"].any()


@pytest.mark.parametrize("route", ROUTES)
def test_a_template_of_any_amplitude_changes_nothing(route):
    instrument, dense, rng = setup("TEB", templates=2)
    dl = sky("TEB")
    x = draw(dense, dl, rng)
    dirty = x + instrument.templates @ rng.normal(size=(2, 3)) * 1e5
    assert_same_statistics(*(run([instrument], [d], dl, route) for d in (dirty, x)))


def test_a_kept_noise_matrix_serves_a_second_fiducial():
    instrument, dense, rng = setup("TEB")
    engine = Engine(instrument, LMAX, route="harmonic", backend=SMALL_TILES, keep=True)
    x = draw(dense, sky("TEB"), rng)
    for kind in ("parity", "no BB"):
        dl = sky("TEB", kind)
        result = measure([engine], [Maps.of(x)], dl)[0]
        assert_same_statistics({**vars(result), "y": result.y}, dense.statistics(dl, LMAX, x))


@pytest.mark.parametrize("seed", range(8))
def test_tiles_match_numpy_at_any_order(seed):
    rng = np.random.default_rng(seed)
    order = int(rng.integers(1, 130))
    mix = rng.normal(size=(order, 2 * order))
    a, v = mix @ mix.T, rng.normal(size=(order, int(rng.integers(1, 5))))
    tiles = Tiles(order, 6 * int(rng.integers(1, 6)))
    tiles.set_columns(np.arange(order), a)
    np.testing.assert_allclose(tiles.multiply(v), a @ v, atol=1e-10)
    tiles.cholesky()
    np.testing.assert_allclose(tiles.solve(v), np.linalg.solve(a, v), atol=1e-12)
    tiles.invert_factor()
    tiles.square()
    np.testing.assert_allclose(tiles.columns(np.arange(order)), np.linalg.inv(a), atol=1e-12)
