"""The plainest jobs, on skies that their inputs know nothing of.

readme:   the README's input, as the page has it, against a grid of the same likelihood.
examples: each input of yaml_examples/, on other skies than the demo's.
pages:    the chains of the manual's worked examples, each with another r than its page's.
pulls:    the error bars of `estimate` with no fiducial, and the probability that the log quotes.
"""

import argparse
import logging
import os
import re
import shlex
import tempfile
import time
from pathlib import Path

import cobaya
import healpy as hp
import numpy as np
from cobaya.log import LoggedError
from cobaya.yaml import yaml_load, yaml_load_file
from common import camb_cl, mask

import cobaya_eclipse as eclipse
from cobaya_eclipse.cli.main import main
from cobaya_eclipse.observation.windows import pixel_window

ROOT = Path(__file__).parent.parent.resolve()


def observed(cl, nside, fwhm, level, seed, lmax=None, angle=0.0, maps=1):
    """(maps, T Q U, pixels) with their own noise. Healpy would download its pixel window."""
    np.random.seed(seed)
    lmax, beam = lmax or 4 * nside, np.radians(fwhm / 60)
    windows = pixel_window(nside, lmax, "TEB").T
    alm = map(hp.almxfl, hp.synalm(cl[:, : lmax + 1], new=True), windows)
    sky = hp.alm2map(list(alm), nside, fwhm=beam)
    turned = (sky[1] + 1j * sky[2]) * np.exp(2j * np.radians(angle))
    noise = level / hp.nside2resol(nside, arcmin=True) * np.random.randn(maps, *sky.shape)
    return np.array([sky[0], turned.real, turned.imag]) + noise


def write(path, values, **more):
    hp.write_map(path, values, dtype=float, overwrite=True, **more)


def chain_of(info, seed):
    """The samples after a burn-in of 30%, and the model. The seed only makes a run repeatable."""
    info["sampler"]["mcmc"] = (info["sampler"]["mcmc"] or {}) | {"seed": seed}
    sampler = cobaya.run(info, force=True, debug=logging.ERROR)[1]
    return sampler.products(skip_samples=0.3)["sample"], sampler.model


def quantile(samples, name, share):
    return np.quantile(samples[name], share, weights=samples["weight"], method="inverted_cdf")


def readme(args) -> None:
    (text,) = re.findall(r"```yaml\n(.*?)```", (ROOT / "README.md").read_text(), re.S)
    write("my_mask.fits", mask(None, "space", args.nside))
    for r in args.r or (0, 0.003, 0.05):
        first = 10_000 + round(1e6 * r)
        errors, steps, seconds, limits = [], [], [], []
        for seed in range(first, first + args.skies):
            write(
                "my_map.fits", observed(camb_cl(r), args.nside, 30, 2.5, seed)[0], column_units="uK"
            )
            start = time.process_time()
            try:
                samples, model = chain_of(yaml_load(text), seed)
            except LoggedError as error:
                print(f"r = {r}, sky {seed}: {str(error)[:60]}")
                continue
            seconds.append(time.process_time() - start)
            grid = np.linspace(0, 0.1, 20_001)
            loglike = next(iter(model.likelihood.values())).logp(r=grid)
            density = np.exp(loglike - loglike.max())
            mass = np.cumsum(np.r_[0, density[1:] + density[:-1]])
            errors.append(quantile(samples, "r", 0.95) / np.interp(0.95, mass / mass[-1], grid) - 1)
            limits.append(quantile(samples, "r", 0.95))
            steps.append(len(samples) / 0.7)
        close, rms = np.sum(np.abs(errors) < 0.05), np.sqrt(np.mean(np.square(errors)))
        print(
            f"r = {r}: {len(errors)} of {args.skies} chains end, after a median of "
            f"{np.median(steps):.0f} steps and {np.median(seconds):.0f} s (at most "
            f"{max(seconds):.0f}). Limits within 5%: {close}; rms {rms:.1%}; "
            f"median {np.median(limits):.2g}.",
            flush=True,
        )


def report(name, samples, truth) -> None:
    for key, value in truth.items():
        low, high = quantile(samples, key, [0.005, 0.995])
        verdict = "inside" if low < value < high else "OUTSIDE"
        print(f"{name}: {key} = {value} is {verdict} {low:.3g} to {high:.3g}", flush=True)


def examples(args) -> None:
    main(["demo", "--data-only", "--quiet"])
    paths = [ROOT / "yaml_examples" / f"{name}.yaml" for name in args.names]
    for k, path in enumerate(paths or sorted((ROOT / "yaml_examples").glob("*.yaml"))):
        for seed, r in enumerate(args.r or (0.002, 0.05), 10 * k):
            info = yaml_load_file(str(path))
            truth = {"r": r, "pol_angle": -0.7, "tau": 0.065, "As": 2.1e-9}
            truth = {name: value for name, value in truth.items() if name in info["params"]}
            (block,) = info["likelihood"].values()
            if "channels" in block:  # with the package's own Galaxy
                for entry in block["channels"]:
                    Path(entry["map"]).unlink(missing_ok=True)
                flags = f"--r {r} --seed {seed} --out eclipse_demo/band.fits --quiet"
                main(["simulate", str(path), *flags.split()])
            else:
                cl = camb_cl(r, *[truth["tau"]] if "tau" in truth else [])
                seen = block["fwhm_arcmin"], block["noise_uK_arcmin"], seed, block["lmax_signal"]
                maps = observed(cl, 16, *seen, truth.get("pol_angle", 0), 2)
                for key, values in zip(("map", "map2"), maps, strict=True):
                    if key in block:
                        write(block[key], values, column_units="uK")
            report(path.stem, chain_of(info, seed)[0], truth)


def pages(args) -> None:
    """example_forecast.md needs its public hit map in the folder --data."""
    (r,) = args.r or [0.02]
    for name in args.names or ("example_ground", "example_forecast"):
        text = (ROOT / "docs" / f"{name}.md").read_text()
        text = re.sub(r"(simulate\(r=|simulate \S+ --r )[\d.]+", rf"\g<1>{r}", text)
        text, scope = text.replace('"norm_nHits', f'"{args.data}/norm_nHits'), {}
        for kind, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.S | re.M):
            if kind == "python":
                exec(block, scope)
            elif kind == "yaml":
                Path(path := block.split()[1]).write_text(block)
            elif " simulate " in block:
                main(shlex.split(block)[1:])
        if name == "example_forecast":
            main(["simulate", path, "--r", str(r), "--out", "so_simulated.fits"])
        report(name, chain_of(yaml_load_file(path), 1)[0], {"r": r})


def pulls(args) -> None:
    lines, logger = [], logging.getLogger("eclipse")
    logger.addFilter(lambda record: lines.append(record.getMessage()))
    logger.setLevel(logging.INFO)
    fwhm = 2.4 * hp.nside2resol(args.nside, arcmin=True)
    options = dict(mask=mask(None, "space", args.nside), fwhm_arcmin=fwhm, noise_uK_arcmin=2.5)
    for k, r in enumerate((0, 0.001, 0.003, 0.01, 0.03, 0.1)):
        ell, found, doubted = np.arange(2, 2 * args.nside + 1), [], 0
        truth = np.r_[(camb_cl(r)[1:3, ell] * ell * (ell + 1) / (2 * np.pi)).ravel(), 0 * ell]
        lines.clear()
        for seed in range(1000 * k, 1000 * k + args.skies):
            sky = {"map": observed(camb_cl(r), args.nside, fwhm, 2.5, seed)[0], "units": "uK"}
            result = eclipse.estimate(**options, **sky)
            gaps = result["dl"][0] - result["windows"] @ truth
            found.append((gaps / np.sqrt(result["covariance"].diagonal())).reshape(3, -1))
            doubted += bool(
                len(result["warnings"]) + len(eclipse.RLikelihood(options | sky).warnings)
            )
        ee, bb, eb = np.sqrt(np.mean(np.square(found), axis=(0, 2)))
        lowest = np.sqrt(np.mean(np.square(found)[:, 1, :6]))
        chances = np.array(re.findall(r"to exceed (\S+)\.$", "\n".join(lines), re.M), float)
        print(
            f"r = {r}: rms of EE {ee:.2f}, BB {bb:.2f} ({lowest:.2f} below l = 8), EB {eb:.2f}. "
            f"Probability under 0.05: {np.mean(chances < 0.05):.2f}, under 0.5: "
            f"{np.mean(chances < 0.5):.2f}. {doubted} skies drew a warning.",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("experiment", choices=["readme", "examples", "pages", "pulls"])
    parser.add_argument("names", nargs="*", help="of some examples or pages; default: all")
    parser.add_argument("--skies", type=int, default=30)
    parser.add_argument("--nside", type=int, default=8)
    parser.add_argument("--r", type=float, nargs="+", help="the skies' true values")
    parser.add_argument("--data", type=lambda text: Path(text).resolve(), default=".")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        os.environ["XDG_CACHE_HOME"] = folder
        globals()[args.experiment](args)
