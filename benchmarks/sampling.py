"""The cost of one sample at Nside 16, EB."""

import itertools
import time
import timeit
from collections.abc import Callable

import numpy as np
from cobaya import get_model
from common import analysis_of, draw, experiment, parser, templates
from scipy.linalg import lapack

from cobaya_eclipse import ClLikelihood, RLikelihood
from cobaya_eclipse.sky.cosmology import PLANCK_2018


def best(call: Callable[[], object], number: int) -> float:
    call()
    return min(timeit.repeat(call, number=number, repeat=7)) / number


def bare_cholesky(order: int) -> float:
    times = []
    for _ in range(10):
        matrix = np.asfortranarray(np.ones((order, order)) + order * np.eye(order))
        start = time.perf_counter()
        lapack.dpotrf(matrix, lower=1, clean=0, overwrite_a=1)
        times.append(time.perf_counter() - start)
    return min(times)


def main() -> None:
    options = experiment(parser(__doc__).parse_args().masks, "space", 16, units="uK", cache=True)
    pixels = analysis_of(options).observation.pixels
    options["map"] = pixels.paint(draw(options, 1)[0].read(slice(0, 1))[:, 0], 0.0)
    like = RLikelihood(options)
    print(f"RLikelihood, default form: {1e6 * best(lambda: like.logp(r=0.004), 1000):.0f} us")
    sky = templates("EB").at(0.004, 32)
    dl = {"ee": sky[:, 0, 0], "bb": sky[:, 1, 1]}
    for form in ("gaussian", "hl", "exact"):
        loglike = ClLikelihood(options | {"form": form}).loglike
        seconds = best(lambda f=loglike: f(dl), 2 if form == "exact" else 200)
        print(f"ClLikelihood, {form}: {1e3 * seconds:.3f} ms")
    print(f"  which is {seconds / bare_cholesky(2170):.2f} bare Cholesky factorisations")

    steps, values = {}, itertools.count(1e-3, 1e-6)
    for name, number in (("cobaya_eclipse.TensorTemplates", 200), ("camb", 1)):
        model = get_model(
            {
                "likelihood": {"cobaya_eclipse.ClLikelihood": options | {"form": "gaussian"}},
                "theory": {name: None},
                "params": PLANCK_2018 | {"r": {"prior": [0, 1]}},
                "debug": 30,
            }
        )
        steps[name] = best(lambda m=model: m.logpost([next(values)]), number)
        print(f"A whole Cobaya step in r through {name}: {1e3 * steps[name]:.2f} ms")
    print(f"  a ratio of {max(steps.values()) / min(steps.values()):.0f}")


if __name__ == "__main__":
    main()
