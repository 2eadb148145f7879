"""The hybrid's posteriors beside the exact ones, on skies from CAMB and healpy.

Each row is the rms shift of the posterior median in sigma, and the median ratio of the 95%
upper limits. Each sky moves its own fiducial, as a likelihood would.
"""

import numpy as np
from common import TRUE_R, camb_cl, experiment, healpy_skies, job_of, parser, posteriors, with_noise

from cobaya_eclipse.forms.posteriors import Posteriors
from cobaya_eclipse.pipeline.likelihood import likelihoods

# On the space mask the beam is 3.6 pixels, which ends the signal at l = 2 Nside.
CASES = {
    "space16": ("space", 16, {"fwhm_arcmin": 800.0}),
    "space32": ("space", 32, {"fwhm_arcmin": 400.0}),
    "ground32": ("ground", 32, {"lmax_signal": None}),
    "hits32": ("hits", 32, {"lmax_signal": None}),
}
TRUE_RS, FIDUCIAL_RS = (0.0, 0.003, 0.01), (0.0, 0.03)
# The truth, and the prior's range on the space mask and on a patch.
OTHERS = {
    "tau": (0.06, (0.048, 0.074), (0.02, 0.12)),
    "A_lens": (0.8, (0.1, 1.8), (0.05, 2.2)),
    "pol_angle": (0.5, (-1.0, 2.0), (-1.0, 2.0)),
}


def compare(found: Posteriors, exact: Posteriors, part: slice) -> str:
    shift = ((found.quantile(0.5) - exact.quantile(0.5)) / exact.width())[part]
    ratio = np.median((found.quantile(0.95) / exact.quantile(0.95))[part])
    return f"{np.sqrt(np.mean(shift**2)):.3f}, {ratio:.3f}"


def in_r(options: dict, count: int) -> None:
    skies = [healpy_skies(options, camb_cl(r), count, seed) for seed, r in enumerate(TRUE_RS)]
    options = options | {"map": with_noise(options, np.concatenate(skies), 1)}
    exact = posteriors(options, "exact")
    for fiducial in FIDUCIAL_RS:
        found = posteriors(options | {"fiducial_r": fiducial}, "hybrid")
        for i, r in enumerate(TRUE_RS):
            cell = compare(found, exact, slice(i * count, (i + 1) * count))
            print(f"  r = {r:g}, fiducial {fiducial:g}: {cell}", flush=True)


def in_others(options: dict, count: int, patch: bool) -> None:
    tau, lensing, angle = (row[0] for row in OTHERS.values())
    skies = [
        healpy_skies(options, camb_cl(TRUE_R, tau=tau), count, 11),
        healpy_skies(options, camb_cl(TRUE_R, lensing), count, 12),
        healpy_skies(options, camb_cl(TRUE_R), count, 13, angle=angle),
    ]
    job = job_of(options | {"map": with_noise(options, np.concatenate(skies), 2)})
    top, found = len(job.start) - 1, {}
    of_tau = job.sky.in_tau(TRUE_R, top)
    for form in ("exact", "hybrid"):
        for group in likelihoods(job.in_form(form), job.start):
            loglike = group.of_sky()
            for i, (name, (_, *ranges)) in enumerate(OTHERS.items()):
                mine = group.skies // count == i

                def curve(value, name=name, mine=mine, loglike=loglike):
                    sky = (
                        of_tau(value) if name == "tau" else job.sky.at(TRUE_R, top, **{name: value})
                    )
                    return loglike(sky)[mine]

                if mine.any():
                    posterior = Posteriors.between(curve, np.linspace(*ranges[patch], 11))
                    found.setdefault((form, name), []).append((group.skies[mine], posterior))
    for name in OTHERS:
        hybrid, exact = (Posteriors.joined(found[form, name]) for form in ("hybrid", "exact"))
        print(f"  {name}: {compare(hybrid, exact, slice(None))}", flush=True)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("cases", nargs="*", default=list(CASES))
    arguments.add_argument("--skies", type=int, default=300)
    args = arguments.parse_args()
    for name in args.cases:
        kind, nside, changes = CASES[name]
        options = experiment(args.masks, kind, nside, pixwin=False, units="uK", **changes)
        print(name, flush=True)
        in_r(options, args.skies)
        in_others(options, args.skies, kind != "space")


if __name__ == "__main__":
    main()
