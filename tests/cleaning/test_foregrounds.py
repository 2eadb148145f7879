"""Several frequencies to one CMB map. The skies and the frequency laws are written out here."""

import healpy as hp
import numpy as np
import pytest
import sacc
import yaml
from astropy.io import fits
from inside import job_of, posteriors_of
from plain_sky import camb_cl
from support import as_matrix, band_mask, pixel_rms, skies, toy_dl, write_fiducial, write_map

import cobaya_eclipse as eclipse
from cobaya_eclipse.cli.main import main
from cobaya_eclipse.spectra import to_vector

FWHM, X = 1055.0, 0.0479924
BANDS = {30: 20.0, 60: 12.0, 100: 5.0, 140: 4.0, 200: 6.0, 280: 12.0, 400: 30.0}
FIXED = {"dust": {"beta": 1.6, "temperature": 20}, "synchrotron": {"beta": -3.1}}


def rj_to_cmb(nu):
    return (2 * np.sinh(X * nu / 2.7255 / 2) / (X * nu / 2.7255)) ** 2


def dust_law(nu, beta=1.6):
    return (nu / 353) ** (beta + 1) * np.expm1(X * 353 / 20) / np.expm1(X * nu / 20)


def red(level, nside, fwhm, seed):
    dl = np.outer([0, 2, 1, 0], level * (np.arange(17.0) + 1) ** -0.5 * (np.arange(17) > 1))
    return skies(dl, nside, fwhm, (0, 0), seed=seed)[0, 1:]


def galaxy(nu, nside=8, fwhm=FWHM, spread=0.0, seed=101):
    x, y, z = hp.pix2vec(nside, np.arange(12 * nside**2))
    dust = red(3.0, nside, fwhm, seed) * dust_law(nu, 1.6 + spread * (x * z + y - 2 * x * y))
    return (dust + red(5.0, nside, fwhm, seed + 1) * (nu / 30) ** -3.1) * rj_to_cmb(nu)


def cmb(nside=8, fwhm=FWHM, seed=0, dl=None):
    return skies(toy_dl(16) if dl is None else dl, nside, fwhm, (0, 0), seed=seed)[0, 1:]


def case(tmp_path, bands=BANDS, seed=0, spread=0.0, dl=None, noisy=1.0, **changes):
    rng, sky = np.random.default_rng(seed), cmb(seed=seed, dl=dl)
    channels = [
        {
            "map": sky
            + galaxy(nu, spread=spread)
            + noisy * pixel_rms(depth, 8) * rng.normal(size=sky.shape),
            "frequency_GHz": nu,
            "noise_uK_arcmin": depth,
        }
        for nu, depth in bands.items()
    ]
    return {
        "channels": channels, "units": "uK", "mask": band_mask(8), "fwhm_arcmin": FWHM,
        "pixwin": False, "lmax": 16, "lmax_signal": 16, "cache": False, "bins": 5,
        "fiducial": write_fiducial(tmp_path / "fiducial.dat", toy_dl(32) if dl is None else dl),
    } | changes  # fmt: skip


def gap_to_cmb(result, sky):
    """The rms of the cleaned map's error, in units of its stated noise."""
    return np.sqrt(np.nanmean(((result["cleaned_map"] - sky) / result["cleaned_rms"]) ** 2))


def test_three_fixed_bands_are_template_cleaning(tmp_path, caplog):
    bands = {30: 20.0, 100: 5.0, 353: 30.0}
    options, nu = case(tmp_path, bands, foregrounds=FIXED), np.array(list(bands), float)
    laws = [np.ones(3), dust_law(nu) * rj_to_cmb(nu), (nu / 30) ** -3.1 * rj_to_cmb(nu)]
    weights = np.linalg.solve(laws, [1, 0, 0])
    by_hand = options | {
        "channels": None,
        "foregrounds": None,
        "map": sum(w * entry["map"] for w, entry in zip(weights, options["channels"], strict=True)),
        "noise_uK_arcmin": np.linalg.norm(weights * list(bands.values())),
    }
    found, expected = eclipse.estimate(**options), eclipse.estimate(**by_hand)
    error = np.sqrt(expected["covariance"].diagonal())
    assert np.abs((found["dl"] - expected["dl"]) / error).max() < 1e-3
    np.testing.assert_allclose(np.sqrt(found["covariance"].diagonal()), error, rtol=1e-4)
    assert "nothing is left to test" in caplog.text


def test_indices_and_maps_are_recovered(tmp_path, caplog):
    result = eclipse.estimate(**case(tmp_path))
    pulls = (result["index_values"] - [1.6, 20, -3.1]) / result["index_errors"]
    assert np.abs(pulls).max() < 3.5
    assert 0.9 < gap_to_cmb(result, cmb()) < 1.15
    dust = red(3.0, 8, FWHM, 101)
    assert np.nanstd(result["foreground_maps"][0] - dust) < 0.02 * dust.std()
    assert not [record for record in caplog.records if record.levelname == "WARNING"]


def test_varying_indices_are_marginalised_and_a_rigid_model_is_rejected(tmp_path, planck, caplog):
    options = case(
        tmp_path, seed=11, spread=0.08, dl=planck(0.01, 16), fiducial=None, fiducial_r=0.01
    )
    assert 0.005 < posteriors_of(options, "exact").rank(0.01)[0] < 0.995
    assert "reject" not in caplog.text
    rigid = {"dust": {"varying": False}, "synchrotron": None}
    assert posteriors_of(options | {"foregrounds": rigid}, "exact").quantile(0.025)[0] > 0.02
    assert "Do not trust r" in caplog.text
    assert "let the indices vary" in caplog.text


def test_units_bandpasses_beams_and_nsides_may_differ(tmp_path):
    options, rng = case(tmp_path, foregrounds=FIXED, noisy=0), np.random.default_rng(1)
    entries = options["channels"]
    entries[0] |= {"map": entries[0]["map"] / rj_to_cmb(30) / 1e3, "units": "mK_RJ"}
    in_flux = 2 * 1.380649e-23 * (400e9 / 299792458) ** 2 * 1e14 / rj_to_cmb(400)
    entries[6] |= {"map": entries[6]["map"] * in_flux, "units": "MJy/sr"}
    nu = np.linspace(170, 230, 61)
    seen = np.average([galaxy(frequency) / rj_to_cmb(frequency) for frequency in nu], 0, nu**2)
    entries[4] |= {"frequency_GHz": None, "bandpass": np.c_[nu, 0 * nu + 1]}
    entries[4]["map"] = cmb() + seen / np.average(1 / rj_to_cmb(nu), 0, nu**2)
    entries[2] |= {"map": cmb(fwhm=800) + galaxy(100, fwhm=800), "fwhm_arcmin": 800}
    entries[5] |= {"map": cmb(fwhm=950) + galaxy(280, fwhm=950), "fwhm_arcmin": 950}
    for entry in entries:  # so that the noise which smoothing adds is nothing
        entry["noise_uK_arcmin"] *= 1e-3
    result = eclipse.estimate(**options)
    assert np.isfinite(result["cleaned_rms"]).sum() == options["mask"].sum()
    assert np.nanstd(result["cleaned_map"] - cmb()) < 0.2 * pixel_rms(3, 8)

    options = case(tmp_path, foregrounds=FIXED, mask=np.ones(768))
    fine = cmb(32, 600) + galaxy(140, 32, 600) + pixel_rms(4, 32) * rng.normal(size=(2, 12 * 32**2))
    options["channels"][3] |= {"map": fine, "fwhm_arcmin": 600}
    assert 0.9 < gap_to_cmb(eclipse.estimate(**options), cmb()) < 1.15


def test_smoothed_noise_stays_as_described_and_gaps_stay_out(tmp_path):
    options, rng = (
        case(tmp_path, foregrounds=FIXED, mask=band_mask(8, 0.2)),
        np.random.default_rng(2),
    )
    sky = cmb(fwhm=700) + galaxy(140, fwhm=700) + pixel_rms(4, 8) * rng.normal(size=(2, 768))
    options["channels"][3] |= {"map": np.where(options["mask"], sky, np.nan), "fwhm_arcmin": 700}
    result = eclipse.estimate(**options)
    assert 100 < np.isfinite(result["cleaned_rms"]).sum() < options["mask"].sum()
    assert 0.9 < gap_to_cmb(result, cmb()) < 1.15


def in_splits(options, seed, count=2):
    rng = np.random.default_rng(seed)
    channels = [
        entry | {
            "split": split,
            "noise_uK_arcmin": (depth := entry["noise_uK_arcmin"] * count**0.5),
            "map": entry["map"] + pixel_rms(depth, 8) * rng.normal(size=(2, 768)),
        }
        for split in range(count)
        for entry in options["channels"]
    ]  # fmt: skip
    return options | {"channels": channels}


@pytest.mark.slow
def test_splits_share_their_weights_and_their_residual(tmp_path, planck):
    sky = {"seed": 7, "spread": 0.08, "dl": planck(0.01, 16), "noisy": 0}
    options = in_splits(case(tmp_path, **sky, fiducial=None, fiducial_r=0.01), 57)
    assert 0.005 < posteriors_of(options, "score").rank(0.01)[0] < 0.995
    (null,) = eclipse.nulls(**options)
    assert null.probability["all"] > 0.005
    job = job_of(options)
    common = job.maps.whole.given[0].common_dl
    products = job.products(job.start)
    assert common[2:, 1, 1].min() > 0
    expected = products.statistics.fisher @ products.vector(common)
    np.testing.assert_allclose(
        products.statistics.noise_bias, expected, rtol=1e-6, atol=1e-6 * expected.max()
    )


def camb_dl(r):
    return camb_cl(r)[:, :17] * np.arange(17) * np.arange(1, 18) / (2 * np.pi)


def error_of_r(result, true_dl):
    """Each sky's r-hat less the truth, and Delta r. Unlike a median, r-hat is linear in power."""
    expected, tensor = (
        result["windows"] @ np.concatenate([dl[1, 2:], dl[2, 2:], np.zeros(15)])
        for dl in (true_dl, camb_dl(1) - camb_dl(0))
    )
    weights = np.linalg.solve(result["covariance"], tensor)
    return (result["dl"] - expected) @ weights / (tensor @ weights), (tensor @ weights) ** -0.5


def errors_of_r(spread, splits, count, true_dl):
    """In sigma, under the default model: each sky's error, its twin's, and the job's warnings.

    Each sky has a new Galaxy, and a twin with the same CMB and noise but no Galaxy, whose bands
    are added with the true mixing matrix's weights. The twin's r-hat is unbiased and shares most
    of the scatter, so the difference of the two shows a bias with few skies.
    """
    nu, depths = np.array(list(BANDS), float), np.array(list(BANDS.values())) * splits**0.5
    mixing = np.c_[
        np.ones(len(nu)), dust_law(nu) * rj_to_cmb(nu), (nu / 30) ** -3.1 * rj_to_cmb(nu)
    ]
    weights = np.linalg.pinv(mixing / depths[:, None])[0] / depths
    options = {
        "units": "uK", "mask": band_mask(8), "fwhm_arcmin": FWHM, "pixwin": False, "lmax": 16,
        "lmax_signal": 16, "bins": 5, "fiducial_r": 0.01, "cache": False,
    }  # fmt: skip
    labels = [{"split": split} for split in range(splits)] if splits > 1 else [{}]
    found, twins, warnings = [], [], []
    for seed in range(count):
        white = np.random.default_rng(seed).normal(size=(splits, len(nu), 2, 768))
        bare = cmb(seed=seed, dl=true_dl) + pixel_rms(depths, 8)[:, None, None] * white
        maps = bare + [galaxy(frequency, spread=spread, seed=1000 + 2 * seed) for frequency in nu]
        channels = [
            {"map": of_band, "frequency_GHz": frequency, "noise_uK_arcmin": depth} | label
            for row, label in zip(maps, labels, strict=True)
            for of_band, frequency, depth in zip(row, nu, depths, strict=True)
        ]
        result = eclipse.estimate(channels=channels, **options)
        warnings += result["warnings"].tolist()
        found.append(np.hstack(error_of_r(result, true_dl)))
        twins.append(np.tensordot(weights, bare, (0, 1)))
    channels = [{"map": np.array(twins)[:, i]} | label for i, label in enumerate(labels)]
    options["noise_uK_arcmin"] = np.linalg.norm(weights * depths)
    twin_errors, _ = error_of_r(eclipse.estimate(channels=channels, **options), true_dl)
    errors, sigma = np.transpose(found)
    return errors / sigma, twin_errors / sigma, warnings


@pytest.mark.slow
@pytest.mark.parametrize("splits", [1, 2])
@pytest.mark.parametrize(("spread", "count"), [(0.0, 6), (0.08, 40)])
def test_cleaning_biases_r_by_under_0_3_sigma(spread, count, splits):
    """The skies have no CMB. The cleaning keeps it whole, so it would add scatter and no bias."""
    errors, twins, _ = errors_of_r(spread, splits, count, 0 * camb_dl(0))
    gaps = errors - twins
    assert abs(gaps.mean()) + 2 * gaps.std(ddof=1) / np.sqrt(count) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("splits", [1, 2])
def test_under_a_varying_index_the_error_bar_holds_and_nothing_warns(splits):
    errors, _, warnings = errors_of_r(0.08, splits, 24, camb_dl(0.01))
    assert errors.std(ddof=1) == pytest.approx(1, abs=3 / np.sqrt(2 * len(errors)))
    assert not warnings


@pytest.mark.slow
def test_both_classes_every_route_and_a_product_agree(tmp_path, planck):
    options = case(tmp_path, spread=0.08, dl=planck(0.01, 16), fiducial=None, fiducial_r=0.01)
    options["cache"], points = tmp_path / "cache", (0.005, 0.01, 0.02)
    np.savez(tmp_path / "p.npz", **eclipse.estimate(**options), format_version=2)
    of_cl = eclipse.ClLikelihood(options)
    expected = np.diff(
        [of_cl.loglike(dict(zip(("tt", "ee", "bb"), planck(r), strict=False))) for r in points]
    )
    routes = [options | {"route": route} for route in ("pixel", "harmonic", "iterative")]
    for given in (*routes, {"product": tmp_path / "p.npz"}):
        of_r = eclipse.RLikelihood(given)
        np.testing.assert_allclose(np.diff([of_r.logp(r=r) for r in points]), expected, atol=0.02)


def test_noise_that_is_dense_or_simulated_is_carried(tmp_path):
    options, rng = case(tmp_path, foregrounds=FIXED), np.random.default_rng(3)
    expected, entries = eclipse.estimate(**options), options["channels"]
    error, plain = np.sqrt(expected["covariance"].diagonal()), entries[2]
    dense = {"noise_covariance": pixel_rms(5, 8) ** 2 * np.eye(1536), "noise_units": "uK"}
    entries[2] = plain | dense | {"noise_uK_arcmin": None}
    np.testing.assert_allclose(eclipse.estimate(**options)["dl"], expected["dl"], rtol=1e-6)
    entries[2] = plain
    for entry in entries:
        entry["noise_simulations"] = pixel_rms(entry["noise_uK_arcmin"], 8) * rng.normal(
            size=(300, 2, 768)
        )
    assert np.abs((eclipse.estimate(**options)["dl"] - expected["dl"]) / error).max() < 0.3


@pytest.mark.slow
def test_the_commands_from_simulate_to_sacc(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    block = case(tmp_path, foregrounds=FIXED, mask=write_map("mask.fits", band_mask(8)), units=None)
    for i, entry in enumerate(block["channels"], 1):
        nu = entry["frequency_GHz"]
        named = write_map(
            f"g{i}.fits",
            galaxy(nu, 16, 0) / rj_to_cmb(nu),
            column_names=["Q", "U"],
            column_units="uK_RJ",
        )
        entry |= {"map": f"sky_{i}.fits", "foreground_map": named}
    (tmp_path / "in.yaml").write_text(
        yaml.safe_dump({"likelihood": {"cobaya_eclipse.RLikelihood": block}})
    )
    for command in (
        "plan", "simulate --out sky.fits", "inspect", "validate --skies 10 --r 0.01",
        "estimate --out r.npz --frequency-spectra bands.fits",
    ):  # fmt: skip
        assert main([command.split()[0], "in.yaml", *command.split()[1:]]) == 0
    assert "10 skies" in capsys.readouterr().out
    assert (tmp_path / "r.foregrounds.png").stat().st_size > 10_000
    kept, dust = band_mask(8) > 0, red(3.0, 8, FWHM, 101)
    assert np.std((hp.read_map("r.dust.fits", (0, 1)) - dust)[:, kept]) < 0.02 * dust.std()
    assert fits.getdata("r.dust.fits", "INDICES")["BETA"][kept] == pytest.approx(1.6)
    assert hp.read_map("r.cleaned.fits")[kept].std() < 0.2
    found = sacc.Sacc.load_fits("bands.fits")
    assert len(found.get_tracer_combinations()) == 28
    assert found.tracers["band3"].nu[1] == 100
    for taken in ("r.txt", "sub/../r.dust.fits"):
        assert main(["estimate", "in.yaml", "--out", "r.npz", "--frequency-spectra", taken]) == 1
        assert "Two outputs would both be" in capsys.readouterr().err


def test_validate_judges_the_data_by_their_own_cleaning(tmp_path, planck):
    options = case(tmp_path, fiducial=None, fiducial_r=0.01, lmax=11, lmax_signal=11)
    rigid = {"dust": {"beta": 1.6}, "synchrotron": FIXED["synchrotron"]}
    options["foregrounds"] = FIXED | rigid
    result = eclipse.estimate(**options, iterations=9)  # whose fiducial is the best fit
    white = np.linalg.inv(np.linalg.cholesky(result["covariance"]))
    gap = white @ (result["dl"][0] - result["windows"] @ to_vector(result["fiducial"][2:12], "EB"))
    tensor = to_vector(as_matrix(planck(1, 11) - planck(0, 11), "EB")[2:], "EB")
    least = np.linalg.lstsq((white @ result["windows"] @ tensor)[:, None], gap)[1][0]
    found = eclipse.validate(**options, iterations=9, skies=10).chi2["bandpowers"][0]
    assert found == pytest.approx(least, rel=1e-6)


@pytest.mark.slow
def test_frequency_spectra_have_the_right_mean_and_scatter(tmp_path):
    bands, dl, pulls = {100: 5.0, 150: 4.0, 353: 30.0}, toy_dl(16), []
    ell, nu = np.arange(17.0), np.array([100, 150, 353.0])
    dust_dl, law = np.outer([0, 2, 1, 0], 1e-3 * (ell > 1)), dust_law(nu) * rj_to_cmb(nu)
    for seed in range(10):
        options = case(tmp_path, bands, seed, foregrounds={"dust": FIXED["dust"]})
        for entry, scale in zip(options["channels"], law, strict=True):
            entry["map"] += scale * cmb(seed=seed + 500, dl=dust_dl) - galaxy(
                entry["frequency_GHz"]
            )
        eclipse.estimate(**options, frequency_spectra=tmp_path / "f.fits")
        found = sacc.Sacc.load_fits(str(tmp_path / "f.fits"))
        expected = np.zeros(len(found.mean))
        for a, b in found.get_tracer_combinations():
            for row, kind in ((1, "cl_ee"), (2, "cl_bb")):
                where = found.indices(kind, (a, b))
                total = dl[row] + dust_dl[row] * law[int(a[-1]) - 1] * law[int(b[-1]) - 1]
                cl = (total * 2 * np.pi)[2:] / (ell * (ell + 1))[2:]
                expected[where] = cl @ found.get_bandpower_windows(where).weight
        pulls.append((found.mean - expected, found.covariance.dense.diagonal()))
    gaps, variances = np.swapaxes(pulls, 0, 1)
    pulls = gaps / np.sqrt(variances.mean(axis=0))
    assert np.abs(pulls.mean(axis=0)).max() < 4 / np.sqrt(10)
    assert 0.8 < pulls.std() < 1.2


def test_the_gaussian_galaxy_is_seeded_and_cleaned_away(tmp_path, caplog):
    options = case(tmp_path)
    planned = options | {"channels": [entry | {"map": None} for entry in options["channels"]]}
    drawn = eclipse.simulate(**planned, seed=4).channels
    np.testing.assert_array_equal(drawn, eclipse.simulate(**planned, seed=4).channels)
    assert drawn[-1].std() > 10 * drawn[2].std() > 0
    for entry, maps in zip(options["channels"], drawn, strict=True):
        entry["map"] = maps
    result = eclipse.estimate(**options)
    constant, fitted = result["spectral_chi2"] / result["spectral_dof"]
    assert constant > 1.2
    assert fitted == pytest.approx(1, abs=0.08)
    assert "WARNING" not in caplog.text


@pytest.mark.parametrize(
    ("changes", "entry", "message"),
    [
        ({"bands": {100: 5.0, 353: 30.0}}, {}, r"needs 3.*foregrounds: \[dust\]"),
        ({}, {"frequency_Ghz": 90}, r"channels\[1\].*frequency_GHz"),
        ({}, {"frequency_GHz": None}, r"channels\[1\].map has no band"),
        ({}, {"split": "a"}, "differ in their bands"),
        ({}, {"noise_uK_arcmin": 0}, "zero or infinite"),
        ({}, {"simulations": np.ones((3, 2, 768))}, "holds 3 skies and .* 0"),
        ({"fields": "TEB"}, {}, "Use fields: EB"),
        ({"filter": np.eye(1536)}, {}, "filter is not supported with cleaning"),
        ({"foregrounds": ["dusty"]}, {}, "dust"),
    ],
)
def test_what_cleaning_cannot_do_is_refused(changes, entry, message, tmp_path):
    options = case(tmp_path, **changes)
    options["channels"][0] |= entry
    with pytest.raises(eclipse.EclipseError, match=message):
        eclipse.estimate(**options)
