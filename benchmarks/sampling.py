"""The cost of one sample: space mask, Nside 32, EB."""

import itertools
import time
import timeit
from collections.abc import Callable

import numpy as np
from cobaya import get_model
from common import drawn, experiment, job_of, parser, sky_model
from scipy.linalg import lapack

from cobaya_eclipse import ClLikelihood, RLikelihood
from cobaya_eclipse.sky.cosmology import PLANCK_2018


def best(call: Callable[[], object], number: int, repeat: int = 7) -> float:
    call()
    return min(timeit.repeat(call, number=number, repeat=repeat)) / number


def bare_cholesky(order: int) -> float:
    times = []
    for _ in range(30):
        matrix = np.asfortranarray(np.ones((order, order)) + order * np.eye(order))
        start = time.perf_counter()
        lapack.dpotrf(matrix, lower=1, clean=0, overwrite_a=1)
        times.append(time.perf_counter() - start)
    return min(times)


def main() -> None:
    options = drawn(experiment(parser(__doc__).parse_args().masks, "space", 32), 1) | {
        "cache": True
    }
    like = RLikelihood(options)
    print(f"RLikelihood, default form: {1e6 * best(lambda: like.logp(r=0.004), 1000):.0f} us")
    sky = sky_model("EB").at(0.004, 64)
    dl = {"ee": sky[:, 0, 0], "bb": sky[:, 1, 1]}
    for form in ("gaussian", "hl", "hybrid"):
        loglike = ClLikelihood(options | {"form": form}).loglike
        seconds = best(lambda f=loglike: f(dl), 5, 30)
        print(f"ClLikelihood, {form}: {1e3 * seconds:.3f} ms")
    order = job_of(options).maps.whole.low_modes.size
    print(
        f"  which is {seconds / bare_cholesky(order):.2f} bare Cholesky factorisations of order "
        f"{order}"
    )

    values = itertools.count(1e-3, 1e-6)
    for theory, name in (("cobaya_eclipse.TensorTemplates", "r"), ("camb", "r"), ("camb", "tau")):
        params = PLANCK_2018 | {"r": 0.003, name: {"prior": [0, 1]}}
        block = {"cobaya_eclipse.ClLikelihood": options}
        model = get_model(
            {"likelihood": block, "theory": {theory: None}, "params": params, "debug": 30}
        )
        seconds = best(
            lambda m=model, n=name: m.logpost([next(values) + 0.05 * (n == "tau")]), 1, 3
        )
        print(f"A whole Cobaya step in {name} through {theory}: {1e3 * seconds:.1f} ms")


if __name__ == "__main__":
    main()
