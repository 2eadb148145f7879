"""An approximate form agrees with the pixel likelihood, or says by how much it does not."""

import re

import healpy as hp
import numpy as np
import pytest
from cobaya import get_model
from cobaya.log import LoggedError
from drawn_jobs import DrawnJob, Linear, verdict_on
from plain_sky import camb_cl, median_r, noise, sky, untuned
from support import patch_mask

import cobaya_eclipse as eclipse
from cobaya_eclipse.pipeline.fit import accuracy, one_map
from cobaya_eclipse.runtime.team import Team
from cobaya_eclipse.spectra import angle_of, to_vector, turned, turned_slopes


def block_of(options, kind="RLikelihood", theory=Linear, **params):
    info = {
        "likelihood": {"block": options | {"class": f"cobaya_eclipse.{kind}"}},
        "theory": {"theory": theory} if kind == "ClLikelihood" else None,
        "params": {"r": {"prior": [0, 1]}} | params,
    }
    return get_model(info).likelihood["block"]


def stated_error(warnings):
    return float(re.search(r"lies (?:over )?([\d.]+) sigma", " ".join(warnings))[1])


@pytest.mark.parametrize(("shift", "width"), [(0.3, 1), (-0.15, 1), (0, 1.2)])
def test_the_shift_is_that_of_two_gaussians(shift, width):
    sigmas = np.linspace(-4, 4, 33)
    found = accuracy.shift_along(
        accuracy.Transect("x", sigmas, sigmas[:, None]),
        lambda x: -(x**2) / 2,
        lambda x: -(((x - shift) / width) ** 2) / 2,
    )
    assert found == pytest.approx(abs(shift) + 1.645 * (1 - 1 / width), abs=0.01)


@pytest.mark.parametrize("slope", [*np.linspace(-40, 40, 16), np.nan])
def test_a_vast_shift_is_not_lost_in_rounding(slope):
    transect = accuracy.Transect("x", np.arange(-2.0, 3), np.c_[-2.0:3])
    assert accuracy.shift_along(transect, lambda x: 0 * x, lambda x: slope * x) > 1


def plain_job(seed, kind, **changes):
    job = DrawnJob.of(seed, (4,), (1,))
    job.kind, job.sampled, job.lowest_r = kind, None, 0
    job.options |= {"route": "auto", "exact_lmax": None} | changes
    return job


@pytest.mark.parametrize("kind", ["RLikelihood", "ClLikelihood"])
@pytest.mark.parametrize("form", ["hl", "gaussian"])
def test_a_form_states_its_true_error_up_to_one_sigma(form, kind):
    found = verdict_on(plain_job(4, kind, form=form))
    assert stated_error(found.said) == pytest.approx(min(found.error, 1), rel=0.1)


def test_a_job_that_is_too_large_for_the_pixel_likelihood_is_held_against_the_hybrid(monkeypatch):
    monkeypatch.setattr(one_map, "LARGEST_EXACT", 0)
    job = plain_job(4, "RLikelihood", form="hl")
    found = verdict_on(job)
    assert "that of form: hybrid" in " ".join(found.said)
    assert stated_error(found.said) == pytest.approx(found.error, rel=0.25)


def test_a_hybrid_that_has_not_converged_says_so_with_no_pixel_likelihood(monkeypatch):
    monkeypatch.setattr(one_map, "LARGEST_EXACT", 0)
    options = untuned(0, mask=patch_mask(4, 0.5))
    assert "a shorter exact part" in " ".join(block_of(options | {"exact_lmax": 4}).warnings)
    assert not block_of(options | {"form": "hybrid"}).warnings


@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(k, marks=pytest.mark.slow) for k in range(6, 40))]
)
def test_a_random_job_is_never_wrong_in_silence(seed):
    job = DrawnJob.of(seed, (4, 6, 8), (0.6, 0.3, 0.1))
    found = verdict_on(job)
    assert not found.is_silently_wrong, f"{job}: {found}"
    assert not found.refused, f"{job}: {found}"
    assert found.error > 0.05 or job.splits > 1 or not found.said, f"{job}: {found}"


@pytest.mark.parametrize("options", [{"form": "score"}, {"exact_lmax": 2}])
def test_no_form_has_a_false_peak_below_zero(options):
    like, outside, edge = eclipse.RLikelihood(untuned(0, **options)), -1.0, 0.0
    for _ in range(45):
        middle = (outside + edge) / 2
        outside, edge = (outside, middle) if np.isfinite(like.logp(r=middle)) else (middle, edge)
    below = like.logp(r=edge * (1 - np.geomspace(1e-8, 1, 50)))
    assert below.max() < like.logp(r=np.linspace(0, 0.1, 50) ** 2).max() + 5


class Bump(Linear):
    """B modes at l = 3 alone, which no r can mimic."""

    def get_Cl(self, ell_factor, units):
        dl = super().get_Cl(ell_factor, units)
        dl["bb"][3] += 12 / (2 * np.pi) * 0.02
        return dl


def test_a_fiducial_that_cannot_reach_the_model_is_refused():
    cl = camb_cl(0.01)
    cl[2, 3] += 0.02
    options = untuned(0, cl=cl, mask=patch_mask(4, 0), exact_lmax=2)
    with pytest.raises(LoggedError, match="fiducial cannot reach"):
        block_of(options, "ClLikelihood", Bump)


@pytest.mark.parametrize("seed", range(3))
def test_turning_the_spectra_and_the_slopes_keeps_their_product(seed):
    rng = np.random.default_rng(seed)
    dl, slopes, angle = rng.normal(size=(5, 3, 3)), rng.normal(size=(30, 30)), rng.uniform(-40, 40)
    before, after = (to_vector(turned(dl + dl.mT, one), "TEB") for one in (0, angle))
    moved = turned_slopes(slopes, "TEB", angle, 2)
    assert turned_slopes(slopes, "TEB", angle) @ after == pytest.approx(slopes @ before)
    assert after @ moved @ after == pytest.approx(before @ slopes @ before)
    assert angle_of(turned(np.diag([9.0, 2, 1])[None], angle)) == pytest.approx(angle)


def turned_maps(maps, degrees):
    values = (maps[..., 0, :] + 1j * maps[..., 1, :]) * np.exp(2j * np.radians(degrees))
    return np.stack([values.real, values.imag], axis=-2)


def in_splits(angle):
    halves = turned_maps(sky(3, cl=camb_cl(0.003)) + noise(3, 2, level=1), angle)
    return untuned(0, map=halves[0], map2=halves[1], noise_uK_arcmin=1)


def with_simulations(angle):
    maps = turned_maps(sky(3, cl=camb_cl(0.003)) + noise(3, level=1), angle)
    simulations = turned_maps(noise(4, 300, level=1), angle)
    return untuned(0, map=maps, noise_simulations=simulations, noise_uK_arcmin=1, bins=2)


@pytest.mark.parametrize("case", [in_splits, with_simulations])
def test_a_known_angle_leaves_r_where_it_was_before_the_turn(case):
    right, width = median_r(eclipse.RLikelihood(case(0)))
    found = eclipse.RLikelihood(case(5) | {"nuisance": {"pol_angle": 5}})
    assert median_r(found) == pytest.approx((right, width), abs=0.2 * width)
    assert not found.warnings


@pytest.mark.parametrize("angle", [3.0, -25.0])
def test_a_sampled_angle_moves_the_fiducial_of_splits(angle):
    found = block_of(in_splits(angle), pol_angle={"prior": [-40, 40]})
    grid, right = np.array([0.001, 0.003, 0.01]), eclipse.RLikelihood(in_splits(0))
    np.testing.assert_allclose(
        np.diff(found.logp(r=grid, pol_angle=angle)), np.diff(right.logp(r=grid)), atol=0.4
    )


def with_knee(hits, seed, knee, slope, **changes):
    ell, area = np.arange(12), hp.nside2pixarea(4)
    excess = (np.maximum(ell, 1) / knee) ** slope * (ell > 1) * area
    np.random.seed(seed)
    red = hp.synfast([0 * excess, excess, excess, 0 * excess], 4, new=True)[1:]
    noisy = (noise(seed, level=30) + 30 * red / hp.nside2resol(4, True)) * (
        hits.mean() / hits
    ) ** 0.5
    stated = {"noise_map": hits, "noise_type": "hits", "noise_knee": knee, "noise_slope": slope}
    return untuned(0, map=sky(seed) + noisy, mask=None, noise_uK_arcmin=30, **stated, **changes)


@pytest.mark.parametrize(("contrast", "route"), [(1, "auto"), (100, "iterative")])
def test_chi2_allows_for_all_of_a_knee(contrast, route):
    """The signal ends well before the even noise does, and the weights miss the uneven."""
    hits = float(contrast) ** hp.pix2vec(4, np.arange(192))[0]
    options = with_knee(hits, 0, 100, -1, route=route, lmax=6, fwhm_arcmin=2400)
    assert "does not describe" not in " ".join(eclipse.estimate(**options)["warnings"])
    wrong = options | {"noise_knee": 10}
    assert "does not describe" in " ".join(eclipse.estimate(**wrong)["warnings"])


def test_the_hybrid_ends_below_zero_where_the_pixel_likelihood_does():
    exact, hybrid = (eclipse.RLikelihood(untuned(0, **one)) for one in ({}, {"exact_lmax": 6}))
    grid = -np.geomspace(1e-5, 1e-2, 60)
    assert 0 < np.isfinite(exact.logp(r=grid)).sum() < len(grid)
    np.testing.assert_array_equal(*(np.isfinite(one.logp(r=grid)) for one in (exact, hybrid)))


def test_a_false_wall_counts_though_the_forms_agree_within_it():
    def walled(x):
        return np.where(x < 0, -np.inf, -x)

    transect = accuracy.Transect("x", np.arange(3.0), np.c_[[0.2, 0.7, 2]], np.array([-0.2]))
    assert accuracy.shift_along(transect, walled, walled) < 0.01
    assert accuracy.shift_along(transect, walled, lambda x: -x) > 0.2


@pytest.mark.parametrize(
    ("of_data", "of_simulations", "stated", "words"),
    [
        (0, 0, {"prior": [-10, 10]}, None),
        (4, 4, 4, None),
        (4, 0, {"prior": [-10, 10]}, "best fit is turned"),
        (4, 4, {"prior": [-10, 10]}, "are turned by +"),
        (2, 0, 2, "are turned by -"),
    ],
)
def test_simulations_must_have_the_angle_of_the_data(of_data, of_simulations, stated, words):
    skies = sky(5, 201, camb_cl(0)) + noise(6, 201, level=1)
    maps = {
        "map": turned_maps(skies[0], of_data),
        "simulations": turned_maps(skies[1:], of_simulations),
    }
    said = block_of(untuned(0, noise_uK_arcmin=1, bins=2, **maps), pol_angle=stated).warnings
    assert words in " ".join(said) if words else not said


@pytest.mark.parametrize("kind", ["RLikelihood", "ClLikelihood"])
@pytest.mark.parametrize("options", [{"form": "hl"}, {"route": "iterative", "exact_lmax": 4}, {}])
def test_the_first_rank_makes_no_collective_call_while_it_works_alone(
    options, kind, monkeypatch, caplog
):
    class Communicator:
        rank, size, alone = 0, 1, False

        def allgather(self, value):
            return [self.bcast(value)]

        def bcast(self, value):
            if self.alone:
                pytest.fail("The other ranks are not listening.")
            return value

    class Watched(Team):
        def neighbours(self):
            return 1

        def on_root(self, work):
            def watched():
                self.comm.alone = True
                found, self.comm.alone = work(), False
                return found

            return super().on_root(watched)

    monkeypatch.setattr(
        "cobaya_eclipse.components.base.building_team", lambda: Watched(Communicator())
    )
    with caplog.at_level("INFO", "eclipse"):
        block_of(untuned(0.01, **options), kind)
    assert "best fit r" in caplog.text


def test_splits_of_few_modes_are_checked_on_their_mean():
    job = DrawnJob.of(10182)
    assert job.splits == 2
    found = verdict_on(job)
    assert found.error > 0.2 and "splits' mean" in " ".join(found.said)


@pytest.mark.slow
def test_a_form_whose_reference_is_far_from_the_data_is_not_called_accurate():
    found = verdict_on(DrawnJob.of(20435))
    assert found.error > 0.2 and "cannot be checked" in " ".join(found.said)
