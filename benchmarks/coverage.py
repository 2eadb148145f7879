"""Coverage of the three forms' intervals for r: space mask, Nside 16, EB."""

import numpy as np
from common import analysis_of, draw, experiment, parser

from cobaya_eclipse.forms import choice
from cobaya_eclipse.validation import Posteriors

FORMS = {
    "gaussian": ("gaussian", None),
    "hl": ("hl", None),
    "hl, BB": ("hl", ["BB"]),
    "exact": ("exact", None),
}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--skies", type=int, default=2000)
    args = arguments.parse_args()
    options = experiment(args.masks, "space", 16)
    print("| true r | fiducial r | " + " | ".join(FORMS) + " |")
    for r in (0.003, 0.01, 0.0):
        maps = draw(options, args.skies, r)
        for fiducial in (0.0, 0.003, 0.03):
            found = {}
            for label, (form, spectra) in FORMS.items():
                analysis = analysis_of(options | {"fiducial_r": fiducial, "spectra": spectra}, maps)
                found[label] = Posteriors.of(choice.build_for_r(analysis, form), 0.003)
            if r:
                cells = [f"{one.coverage(r, 0.95):.3f}" for one in found.values()]
            else:  # the median 95% upper limit, over the exact one
                limits = [np.median(one.quantile(0.95)) for one in found.values()]
                cells = [f"{limit / limits[-1]:.2f}" for limit in limits[:-1]] + [
                    f"{limits[-1]:.2e}"
                ]
            print(f"| {r:g} | {fiducial:g} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
