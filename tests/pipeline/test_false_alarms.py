"""Sound skies draw no warning. Each is analysed alone, as a user's would be."""

import pytest
from plain_sky import camb_cl, instrument, noise, sky, striped
from support import patch_mask

import cobaya_eclipse as eclipse

SKIES = 50


def one_map(seed, r=0.003, **changes):
    return instrument(
        8, map=sky(seed, cl=camb_cl(r), nside=8) + noise(seed, nside=8), fiducial_r=None, **changes
    )


def with_t(seed):
    maps = sky(seed, stokes=slice(3)) + noise(seed, stokes=3) * [[1000], [1], [1]]
    return instrument(map=maps, fields="TEB", noise_uK_arcmin=4000, noise_pol_uK_arcmin=4)


def in_splits(seed, kind=None):
    channels = [{"map": sky(seed) + noise([seed, i]), "split": i} for i in range(3)]
    for i, one in enumerate(channels if kind else []):
        one[kind] = noise([seed, i, 1], 40) + (
            sky(10**6 + seed, 40) if kind == "simulations" else 0
        )
    return instrument(channels=channels)


def simulated(seed, kind):
    skies = striped([seed, 1], 40) + (sky(10**6 + seed, 40) if kind == "simulations" else 0)
    return instrument(map=sky(seed) + striped([seed, 0]), **{kind: skies})


CASES = {
    "one map": one_map,
    "far from the fiducial": lambda seed: one_map(seed, 0.05),
    "a patch": lambda seed: one_map(seed, mask=patch_mask(8, 0.7), bins=8),
    "ell_range": lambda seed: one_map(seed, ell_range=[6, 16]),
    "with T": with_t,
    "splits": in_splits,
    "splits with skies": lambda seed: in_splits(seed, "simulations"),
    "splits with noise": lambda seed: in_splits(seed, "noise_simulations"),
    "stripes in skies": lambda seed: simulated(seed, "simulations"),
    "stripes in noise": lambda seed: simulated(seed, "noise_simulations"),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["estimate", "RLikelihood"])
def test_at_most_one_sound_sky_in_a_hundred_draws_a_warning(kind):
    alarms = []
    for i, (name, case) in enumerate(CASES.items()):
        for seed in range(1000 * i, 1000 * i + SKIES):
            options = case(seed + 500 * (kind == "estimate")) | {"cache": False}
            found = (
                eclipse.estimate(**options)["warnings"]
                if kind == "estimate"
                else eclipse.RLikelihood(options).warnings
            )
            alarms += [(name, seed, found[0])] if len(found) else []
    print(f"{len(alarms)} of {SKIES * len(CASES)} skies drew a warning:", *alarms, sep="\n")
    assert len(alarms) <= 0.01 * SKIES * len(CASES)
