"""Coverage of the forms' intervals for r, on skies from CAMB and healpy at Nside 16.

`forms` and `cross` are on the space mask. `cut` is a cap of 8.4% with ell_range: [20, 32].
"""

import healpy as hp
import numpy as np
from common import camb_cl, experiment, healpy_skies, parser, posteriors, with_noise

TRUE_RS = (0.003, 0.01, 0.0)


def table(options: dict, count: int, forms: dict) -> None:
    """Coverage for each true r; for r = 0, the median 95% upper limit."""
    print("| fiducial r | form | " + " | ".join(f"r = {r:g}" for r in TRUE_RS) + " |")
    for fiducial in (0.0, 0.03):
        for label, (form, spectra) in forms.items():
            found = posteriors(options | {"fiducial_r": fiducial, "spectra": spectra}, form)
            cells = []
            for i, r in enumerate(TRUE_RS):
                part = slice(i * count, (i + 1) * count)
                covered = np.mean(np.abs(found.rank(r)[part] - 0.5) <= 0.475)
                cells.append(
                    f"{covered:.3f}" if r else f"{np.median(found.quantile(0.95)[part]):.2e}"
                )
            print(f"| {fiducial:g} | {label} | {' | '.join(cells)} |", flush=True)


def _space(masks, count: int) -> tuple[dict, np.ndarray]:
    """A beam of 800 arcmin ends the signal at l = 32."""
    options = experiment(masks, "space", 16, pixwin=False, units="uK", fwhm_arcmin=800.0)
    skies = [healpy_skies(options, camb_cl(r), count, seed) for seed, r in enumerate(TRUE_RS)]
    return options, np.concatenate(skies)


def forms(masks, count: int) -> None:
    options, skies = _space(masks, count)
    named = {name: (name, None) for name in ("exact", "hybrid", "score", "hl", "gaussian")}
    table(options | {"map": with_noise(options, skies, 1)}, count, named)


def cross(masks, count: int) -> None:
    options, skies = _space(masks, count)
    options["noise_uK_arcmin"] *= 2**0.5
    maps = {"map": with_noise(options, skies, 1), "map2": with_noise(options, skies, 2)}
    named = {name: (name, None) for name in ("score", "hl", "gaussian")}
    table(options | maps, count, named | {"hl, BB": ("hl", ["BB"])})


def cut(masks, count: int, r: float = 0.03) -> None:
    cap = 1.0 * (hp.pix2vec(16, np.arange(3072))[2] > 0.832)
    changes = {"mask": cap, "lmax_signal": None, "ell_range": [20, 32], "fiducial_r": 0}
    options = experiment(None, "ground", 16, pixwin=False, units="uK", **changes)
    maps = with_noise(options, healpy_skies(options, camb_cl(r), count, 1), 1)
    clean = posteriors(options | {"map": maps}, "exact")
    print(f"coverage {clean.coverage(r, 0.95):.3f}, median width {np.median(clean.width()):.3f}")
    dirt = healpy_skies(options, camb_cl(r) * (np.arange(2001) < 20), count, 2)
    for factor in (10, 100):
        dirty = posteriors(options | {"map": maps + factor * dirt}, "exact")
        shift = (dirty.quantile(0.5) - clean.quantile(0.5)) / clean.width()
        rms, most = np.sqrt(np.mean(shift**2)), np.abs(shift).max()
        print(f"{factor**2} times the power below l = 20: rms {rms:.3f} sigma, at most {most:.3f}")


if __name__ == "__main__":
    known = {f.__name__: f for f in (forms, cross, cut)}
    arguments = parser(__doc__)
    arguments.add_argument("experiment", choices=known)
    arguments.add_argument("--skies", type=int, default=1000)
    args = arguments.parse_args()
    known[args.experiment](args.masks, args.skies)
