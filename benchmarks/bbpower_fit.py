"""BBPower's own fit to the frequency spectra of LiteBIRD's 15 bands, each 25% wide.

The sky is made without the package. BBPower needs fgbuster, numdifftools and sympy 1.9.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import sacc
import yaml
from common import camb_cl, healpy_skies, mask, with_noise
from galaxy import BANDS, H_OVER_K, dust_law

import cobaya_eclipse as eclipse

NSIDE, FWHM, T_CMB, DUST_TEMPERATURE = 16, 528.0, 2.7255, 19.6
# By BBPower's names: the truth, and the fit's lower limit, start and upper limit. Amplitudes are
# D_l of B at l = 80 in uK_CMB^2, at 353 and 23 GHz.
PARAMETERS = {
    "r_tensor": (0.01, [-1, 0, 1]),
    "beta_d": (1.59, [1, 1.5, 2]), "amp_d": (28.0, [0, 20, 100]), "alpha_d": (-0.3, [-2, -0.5, 1]),
    "beta_s": (-3.1, [-4, -3, -2]), "amp_s": (1.6, [0, 2, 10]), "alpha_s": (-0.9, [-2, -0.5, 1]),
}  # fmt: skip
TRUE = {name: truth for name, (truth, _) in PARAMETERS.items()}


def cmb_in_rj(nu):
    x = H_OVER_K * nu / T_CMB
    return x**2 * np.exp(x) / np.expm1(x) ** 2


def observed(seed: int) -> dict:
    options = {"mask": mask(None, "space", NSIDE), "fwhm_arcmin": FWHM}
    ell = np.maximum(np.arange(3 * NSIDE + 1.0), 1)
    spectra = [camb_cl(TRUE["r_tensor"])]
    for kind in "ds":
        dl = TRUE[f"amp_{kind}"] * (ell / 80) ** TRUE[f"alpha_{kind}"] * (ell > 1)
        spectra.append(np.outer([0, 2, 1, 0], 2 * np.pi * dl / (ell * (ell + 1))))
    cmb, dust, synchrotron = (
        healpy_skies(options, cl, 1, 3 * seed + k, 3 * NSIDE)[0] for k, cl in enumerate(spectra)
    )
    channels = []
    for centre, depth, _ in BANDS:
        nu = centre * np.linspace(0.875, 1.125, 21)
        weight = nu**2 / (nu**2 @ cmb_in_rj(nu))
        sky = cmb + weight @ dust_law(nu, TRUE["beta_d"], DUST_TEMPERATURE) * cmb_in_rj(353) * dust
        sky += weight @ (nu / 23) ** TRUE["beta_s"] * cmb_in_rj(23) * synchrotron
        band = {"noise_uK_arcmin": depth, "bandpass": np.c_[nu, np.ones(len(nu))]}
        channels.append(band | {"map": with_noise(options | band, sky, [seed, centre])})
    return options | {
        "channels": channels, "units": "uK", "pixwin": False, "lmax_signal": 3 * NSIDE, "bins": 5,
        "fiducial_r": TRUE["r_tensor"], "cache": False,
    }  # fmt: skip


def configuration(folder: Path, spectra: str) -> dict:
    def free(name: str, role: str) -> dict:
        return {name: [role, "tophat", PARAMETERS[name][1]]}

    def component(kind: str, sed: str, index: str, **fixed: float) -> dict:
        held = {f"{role}_{kind}": [role, "fixed", [value]] for role, value in fixed.items()}
        law = free(f"amp_{kind}", "amp") | free(f"alpha_{kind}", "alpha")
        return {
            "sed": sed,
            "sed_parameters": free(f"beta_{kind}", index) | held,
            "cl": {"BB": "ClPowerLaw"},
            "cl_parameters": {"BB": law | {f"ell0_{kind}": ["ell0", "fixed", [80.0]]}},
        }

    templates, ell = [str(folder / f"r{r}.txt") for r in (0, 1)], np.arange(2001)
    for r, path in enumerate(templates):
        np.savetxt(path, np.c_[ell, (camb_cl(r) * ell * (ell + 1) / (2 * np.pi)).T])
    return {
        "data": {"cells_coadded": spectra, "cells_coadded_cov": spectra},
        "map_sets": dict.fromkeys(sorted(sacc.Sacc.load_fits(spectra).tracers)),
        "likelihood_type": "chi2", "pol_channels": ["B"], "l_min": 2, "l_max": 2 * NSIDE,
        "cmb_model": {
            "cmb_templates": templates,
            "params": free("r_tensor", "r_tensor") | {"A_lens": ["A_lens", "fixed", [1.0]]},
        },
        "fg_model": {
            "component_1": component("d", "Dust", "beta_d", nu0=353.0, temp=DUST_TEMPERATURE),
            "component_2": component("s", "Synchrotron", "beta_pl", nu0=23.0),
        },
    }  # fmt: skip


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path, help="a clone of simonsobs/BBPower")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    sys.path.append(str(args.checkout / "bbpower"))
    sys.modules["coverage"] = None  # or numba takes the benchmark of that name for the package
    from compsep_nopipe import BBCompSep

    with tempfile.TemporaryDirectory() as name:
        spectra, config = f"{name}/bands.fits", Path(name, "config.yml")
        eclipse.estimate(**observed(args.seed), frequency_spectra=spectra)
        settings = {"global": {}, "BBCompSep": configuration(Path(name), spectra)}
        config.write_text(yaml.safe_dump(settings))
        stage = BBCompSep(argparse.Namespace(config=config))
        stage.sim_id, stage.output_dir = None, name
        stage.setup_compsep()
    best, fisher = stage.fisher()
    errors = np.sqrt(np.linalg.inv(fisher).diagonal())
    for name, value, error in zip(stage.params.p_free_names, best, errors, strict=True):
        print(f"{name:9} {value:8.4f} +- {error:.4f}, for {TRUE[name]}")
    print(f"chi2 = {-2 * stage.lnprob(best):.0f} for {len(stage.bbcovar) - len(best)} degrees")


if __name__ == "__main__":
    main()
