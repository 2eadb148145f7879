"""Splits, null tests, filters and the user's own simulations."""

import healpy as hp
import hooks
import numpy as np
import plain_sky
import pytest
from cobaya.log import LoggedError
from dense import assert_same_statistics, dense_twin
from inside import job_of, posteriors_of
from scipy import linalg, sparse, stats
from support import (
    NAMES,
    as_matrix,
    assert_same_result,
    assert_unbiased,
    band_mask,
    patch_mask,
    pixel_rms,
    pulls,
    skies,
    small_case,
    toy_dl,
    write_input,
    write_map,
)

import cobaya_eclipse as eclipse
from cobaya_eclipse.cli.main import main


def splits(tmp_path, count, **changes):
    options = small_case(tmp_path, **changes)
    maps = [
        skies(toy_dl(8), 4, options["fwhm_arcmin"], (500, 2.5), noise_seed=i + 1)
        for i in range(count)
    ]
    return options | {
        "map": None,
        "channels": [{"map": one, "split": i} for i, one in enumerate(maps)],
    }


@pytest.mark.slow
@pytest.mark.parametrize(("like", "route"), [(True, "harmonic"), (True, "pixel"), (False, "auto")])
def test_four_splits_equal_the_dense_calculation(like, route, tmp_path, caplog):
    options, dl = splits(tmp_path, 4, lmax=6, route=route), as_matrix(toy_dl(8), "EB")
    if not like:
        options["channels"][2] |= {
            "noise_uK_arcmin": 500,
            "noise_pol_uK_arcmin": 4,
            "fwhm_arcmin": 1800,
        }
        options["channels"][3] |= {"mask": band_mask(4, 0.2)}
    twins, x = zip(*(dense_twin(options | one) for one in options["channels"]), strict=True)
    weights = [one.inverse(dl) for one in twins]
    covariance = np.block(
        [[a.signal(dl, b) + (a.noise if a is b else 0) for b in twins] for a in twins]
    )
    values, forms, slopes = [(n, ell) for n in twins[0].names for ell in range(2, 9)], [], []
    for value in values:
        parts = [[a.derivative(*value, b) for b in twins] for a in twins]
        slopes.append(np.block(parts))
        forms.append(
            np.block(
                [
                    [(i != j) * weights[i] @ parts[i][j] @ weights[j] / 24 for j in range(4)]
                    for i in range(4)
                ]
            )
        )
    inside, x = np.array([ell <= 6 for _, ell in values]), np.concatenate(x)
    forms = np.array(forms)[inside]
    response = np.einsum("iab,jab->ij", forms, slopes)
    above = np.r_[dl[2:, 0, 0], dl[2:, 1, 1], np.zeros(7)] * ~inside
    weighted = forms @ covariance
    expected = {
        "y": forms @ x @ x - response @ above,
        "fisher": response[:, inside],
        "variance": 2 * np.einsum("iab,jba->ij", weighted, weighted),
    }
    with caplog.at_level("DEBUG", "eclipse"):
        result = eclipse.estimate(**options)
    assert_same_statistics(result | {"variance": result["unbinned_variance"]}, expected)
    assert caplog.text.count("route at order") == (1 if like else 3)


def test_two_splits_equal_map2(tmp_path):
    options = splits(tmp_path, 2, fields="TEB")
    a, b = (one["map"] for one in options["channels"])
    assert_same_result(
        eclipse.estimate(**options),
        eclipse.estimate(**options | {"channels": None, "map": a, "map2": b}),
    )
    with pytest.raises(eclipse.EclipseError, match=r"channels\[2\].*Did you mean fwhm_arcmin"):
        eclipse.estimate(**options | {"channels": [{"map": a}, {"map": b, "fwhm_arcmn": 3}]})


def test_many_splits_give_an_honest_r(tmp_path, planck):
    options = small_case(tmp_path, dl=planck(0.03, 16), noise_pol_uK_arcmin=60)
    maps = [
        skies(planck(0.03, 8), 4, options["fwhm_arcmin"], (0, 60), 400, noise_seed=i + 1)
        for i in range(5)
    ]
    options |= {"map": None, "channels": [{"map": one, "split": i} for i, one in enumerate(maps)]}
    assert 0.92 < posteriors_of(options, "score").coverage(0.03, 0.95) < 0.98


@pytest.mark.slow
def test_null_probabilities_are_uniform_and_a_leak_is_found(tmp_path, capsys):
    options = splits(tmp_path, 12, bins=4)
    found = [one.probability["all"] for one in eclipse.nulls(**options)]
    assert len(found) == 66
    assert stats.kstest(found, "uniform").statistic < 0.3  # pairs that share a split are linked
    apart = []
    for seed in range(4):
        maps = (
            skies(toy_dl(8), 4, options["fwhm_arcmin"], (500, 2.5), noise_seed=99 + 20 * seed + i)
            for i in range(20)
        )
        tests = eclipse.nulls(
            **options | {"channels": [{"map": m, "split": i} for i, m in enumerate(maps)]}
        )
        apart += [
            one.probability["all"]
            for one in tests
            if int(one.names[0][6:]) + 10 == int(one.names[1][6:])
        ]
    assert stats.kstest(apart, "uniform").pvalue > 0.01
    a, b, c = (one["map"][0] for one in options["channels"][:3])
    c[1] += 6e-4 * c[0]  # T leaks into Q
    channels = [
        {"map": write_map(tmp_path / f"{i}.fits", one), "split": i}
        for i, one in enumerate((a, b, c))
    ]
    path = write_input(tmp_path, options | {"channels": channels})
    assert main(["nulls", path, "--out", str(tmp_path / "n.png")]) == 0
    rows = {
        line[:17]: float(line.split()[-1])
        for line in capsys.readouterr().out.splitlines()
        if line.startswith("split")
    }
    assert (
        rows["split 0 - split 1"] > 0.01 > max(rows["split 0 - split 2"], rows["split 1 - split 2"])
    )


def mixing_filter(options, rng):
    """Over Q and U of the whole sky: singular, not symmetric, and reaching past the mask."""
    kept = np.tile(options["mask"] > 0, 2)
    shapes = rng.normal(size=(384, 6)) * np.tile(band_mask(4, 0.2), 2)[:, None]
    matrix = (np.eye(384) - shapes @ np.linalg.pinv(shapes)) * rng.uniform(0.5, 1.5, 384)
    lost = linalg.orth(rng.normal(size=(384, 3)) * kept[:, None])
    return matrix - lost @ (lost.T @ matrix), kept


@pytest.mark.parametrize("route", ["harmonic", "pixel"])
@pytest.mark.parametrize("noise", ["before", "after"])
def test_a_matrix_gives_the_dense_definition(noise, route, tmp_path):
    options, rng = small_case(tmp_path, route=route), np.random.default_rng(0)
    (matrix, kept), (whole, sky) = (
        mixing_filter(options, rng),
        dense_twin(options | {"mask": np.ones(192)}),
    )
    span = linalg.orth(matrix[kept], rcond=1e-9).T
    seen = span @ matrix[kept]
    whole.y = {key: seen @ value for key, value in whole.y.items()}
    whole.noise = (
        seen @ whole.noise @ seen.T if noise == "before" else whole.noise[0, 0] * np.eye(len(span))
    )
    whole.keep, maps = np.eye(len(span)), (matrix @ sky).reshape(2, -1)
    expected = whole.statistics(as_matrix(toy_dl(8), "EB"), 8, (seen @ sky)[:, None])
    order = (hp.nest2ring(4, np.arange(192)) + 192 * np.arange(2)[:, None]).ravel()
    toast = sparse.block_diag(
        [sparse.eye_array(192), sparse.csr_array(matrix[np.ix_(order, order)])]
    )
    sparse.save_npz(tmp_path / "f.npz", toast.tocsr())
    for given in (matrix, tmp_path / "f.npz"):
        result = eclipse.estimate(
            **options | {"map": maps}, filter={"matrix": given, "noise": noise}
        )
        assert_same_statistics(result, expected)
    with pytest.raises(eclipse.EclipseError, match=r"f.npz has shape \(576, 576\)"):
        eclipse.estimate(**small_case(tmp_path, nside=8), filter=tmp_path / "f.npz")


@pytest.mark.parametrize("kind", ["polynomial", "remove_m"])
def test_e_modes_through_a_ring_filter_give_no_r(kind, tmp_path, planck):
    options = small_case(tmp_path, nside=8, dl=planck(0), count=200, mask=patch_mask(8, 0.4))
    theta, phi = hp.pix2ang(8, np.arange(768))
    for ring in np.unique(theta):
        here = (theta == ring) & (options["mask"] > 0)
        angle = (phi[here] + np.pi) % (2 * np.pi)
        shapes = (
            np.c_[angle**0, angle]
            if kind == "polynomial"
            else np.c_[angle**0, np.cos(angle), np.sin(angle)]
        )
        if here.any():
            options["map"][..., here] -= options["map"][..., here] @ shapes @ np.linalg.pinv(shapes)
    options["fiducial"] = None
    known, ignored = (
        posteriors_of(options | {"filter": given}, "exact") for given in ({kind: 1}, None)
    )
    assert np.mean(known.quantile(0.025) < 0.1 * known.quantile(0.975)) > 0.9
    assert np.median(known.quantile(0.5)) < 0.2 * np.median(ignored.quantile(0.5))
    drawn = eclipse.simulate(**options, filter={kind: 1}).maps[0]
    assert np.abs(np.nansum(drawn[:, theta == theta[400]], axis=1)).max() < 1e-10


def test_a_transfer_function_acts_as_a_beam(tmp_path):
    options, ell = small_case(tmp_path, fwhm_arcmin=None), np.arange(17)
    beam, share = hp.gauss_beam(0.6, 16), 1 - np.exp(-ell / 4)
    np.savetxt(tmp_path / "t.txt", np.c_[ell, share], header="l transfer")
    expected = eclipse.estimate(**options, beam=beam * np.sqrt(share))
    assert_same_result(eclipse.estimate(**options, beam=beam, filter=tmp_path / "t.txt"), expected)


def striped(count, seed):
    """(count, 3, pixels) noise at Nside 8, with an offset on each ring that the options omit."""
    rng, ring = (
        np.random.default_rng(seed),
        np.unique(hp.pix2ang(8, np.arange(768))[0], return_inverse=True)[1],
    )
    return pixel_rms(2.5, 8) * (
        rng.normal(size=(count, 3, 768)) + 1.5 * rng.normal(size=(count, 3, 31))[..., ring]
    )


@pytest.fixture
def stripes(tmp_path, planck):
    options = small_case(tmp_path, nside=8, dl=planck(0.01), bins=[2, 3, 4, 6, 9, 12]) | {
        "fiducial": None
    }

    def observed(count, seed):
        return skies(planck(0.01, 16), 8, options["fwhm_arcmin"], (0, 0), count, seed) + striped(
            count, seed
        )

    return options | {"map": observed(1000, 1), "fiducial_r": 0.01}, observed


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["simulations", "noise_simulations", "both", "shrunk"])
def test_simulations_mend_noise_that_the_options_omit(kind, stripes, planck):
    options, observed = stripes
    assert np.abs(pulls(eclipse.estimate(**options), planck(0.01)).mean(axis=0)).max() > 2
    if kind in ("simulations", "both"):
        options["simulations"] = observed(500, 2)
    if kind != "simulations":
        options |= {"noise_simulations": striped(500, 3), "shrinkage": 0.3 * (kind == "shrunk")}
    found = pulls(eclipse.estimate(**options), planck(0.01))
    assert np.abs(found.mean(axis=0)).max() < 0.2
    assert found.std() == pytest.approx(1, abs=0.05)
    options["fiducial_r"] = 0 if kind == "noise_simulations" else 0.01
    assert 0.92 <= posteriors_of(options, "score").coverage(0.01, 0.95) <= 0.98


@pytest.mark.slow
def test_a_product_and_validate_keep_the_simulations(stripes, tmp_path, planck, caplog):
    options = stripes[0] | {"map": stripes[0]["map"][0], "noise_simulations": striped(400, 3)}
    np.savez(tmp_path / "p.npz", **eclipse.estimate(**options), format_version=2)
    dl = dict(zip(NAMES, planck(0.02, 16), strict=True))
    for form in ("gaussian", "hl"):
        saved = eclipse.ClLikelihood({"product": tmp_path / "p.npz", "form": form})
        assert saved.loglike(dl) == pytest.approx(
            eclipse.ClLikelihood(options | {"form": form}).loglike(dl)
        )
    with caplog.at_level("DEBUG", "eclipse"):
        likelihoods = (
            eclipse.RLikelihood({"product": tmp_path / "p.npz"}),
            eclipse.RLikelihood(options),
        )
    assert caplog.text.count("covariance from the simulations") == 2
    assert "noise level" not in caplog.text
    np.testing.assert_allclose(
        *([one.logp(r=0.015) - one.logp(r=0.008)] for one in likelihoods), atol=0.3
    )
    found = eclipse.validate(**options)
    assert len(found.pulls) == 200
    assert 0.89 < found.r.coverage() < 0.99
    with pytest.raises(LoggedError, match="simulations give no pixel covariance"):
        eclipse.RLikelihood(options | {"form": "exact"})


def test_pure_skies_measure_a_filter_that_only_they_know(tmp_path, planck):
    options = small_case(tmp_path, dl=planck(0.05, 16), bins=[3, 5]) | {
        "fiducial": None,
        "fiducial_r": 0.05,
    }
    gain = 0.6 + 0.01 * hp.pix2vec(4, np.arange(192))[0]

    def through(dl, noise, seed):
        sky = gain * skies(dl, 4, options["fwhm_arcmin"], (0, 0), 600, seed)
        return sky + skies(0 * dl, 4, 0, (0, noise), 600, seed)

    dl = planck(0.05, 8)
    pure = {
        "pure_e": through(dl * [[1], [1], [0], [1]], 0, 1),
        "pure_b": through(dl * [[0], [0], [1], [0]], 0, 2),
    }
    options |= {
        "map": through(planck(0.1, 8), 2.5, 3),
        "simulations": through(dl, 2.5, 4),
        "filter": pure,
    }
    result = eclipse.estimate(**options)
    found, error = pulls(result, planck(0.1, 8)), np.sqrt(result["covariance"].diagonal())
    assert np.abs(found.mean(axis=0) / (result["dl"].std(axis=0) / error)).max() < 0.25


def test_bad_simulations_end_in_a_message_that_names_the_file(stripes, tmp_path):
    options, noise = (
        stripes[0] | {"map": write_map(tmp_path / "m.fits", stripes[0]["map"][0], coord="G")},
        striped(40, 3),
    )
    for i, one in enumerate(noise):
        write_map(tmp_path / f"n{i:02}.fits", one)
    options["noise_simulations"], odd = str(tmp_path / "n*.fits"), tmp_path / "n17.fits"
    for maps, more in (
        (hp.ud_grade(noise[0], 4), {}),
        (noise[0], {"coord": "C"}),
        (noise[0], {"column_units": "mK"}),
        (noise[0] / 1e6, {}),
        (noise[0] * np.nan, {}),
        (None, {}),
    ):
        odd.write_bytes(odd.read_bytes()[:9000]) if maps is None else write_map(odd, maps, **more)
        with pytest.raises(eclipse.EclipseError, match=r"n17\.fits"):
            eclipse.estimate(**options)
    odd.unlink()
    with pytest.raises(
        eclipse.EclipseError, match=r"39 skies, too few .* 45 bandpowers.* at least 50.* bins: 3"
    ):
        eclipse.estimate(**options | {"bins": None})
    assert eclipse.estimate(**options | {"bins": 3})["simulations"] == 39


@pytest.mark.parametrize("route", ["pixel", "harmonic", "iterative"])
@pytest.mark.parametrize("fields", ["EB", "TEB"])
def test_the_sparse_shapes_of_a_large_map_give_what_dense_ones_do(
    route, fields, tmp_path, monkeypatch
):
    options = small_case(tmp_path, fields, filter={"polynomial": 1}, route=route, cache=False)
    options |= {"map": eclipse.simulate(**options).maps, "templates": [options["map"][0] ** 2]}
    dense = eclipse.estimate(**options)
    hooks.hold_at_most(monkeypatch, 1000)
    assert sparse.issparse(job_of(options).maps.whole.given[0].templates)
    assert_same_result(eclipse.estimate(**options), dense, 1e-6)


def test_simulations_give_the_bias_of_a_filter_that_turns_e_into_b():
    """A transfer function knows nothing of that, and nor do the noise simulations."""
    rings = np.unique(hp.pix2ang(4, np.arange(192))[0], return_inverse=True)[1]
    means = (rings[:, None] == rings) / np.bincount(rings)[rings]

    def observed(seed):
        skies = plain_sky.sky(seed, 200)
        return skies - skies @ means + plain_sky.noise(seed, 200)

    options = plain_sky.instrument(map=observed(1), simulations=observed(2), filter=np.ones(20))
    result = eclipse.estimate(**options, noise_simulations=plain_sky.noise(3, 200))
    assert_unbiased(pulls(result, plain_sky.camb_cl()[:, :9] * np.cumsum(np.arange(9)) / np.pi))
