"""How r comes out over many skies, under a prior that reaches below zero."""

import numpy as np

from cobaya_eclipse.forms.posteriors import Posteriors
from cobaya_eclipse.pipeline.job import Job
from cobaya_eclipse.pipeline.likelihood import likelihoods

HEADER = "| sky | mean of 1000 r | scatter | rms about the truth | width | coverage |"


def below_zero(job: Job, nodes: np.ndarray) -> Posteriors:
    """Those of the job's skies, each from the lowest node at which its model has positive power."""
    (scalar, tensor), parts = job.sky.line(job.plan.lmax_signal), []
    for one in likelihoods(job, job.start):
        form = one.of_sky()
        values = {r: form(scalar + r * tensor) for r in nodes}
        possible = [r for r, loglike in values.items() if np.isfinite(loglike).all()]
        parts.append((one.skies, Posteriors.between(values.__getitem__, np.array(possible[1:]))))
    return Posteriors.joined(parts)


def means_of(found: Posteriors) -> np.ndarray:
    return (np.diff(found.cumulative) * (found.grid[:, 1:] + found.grid[:, :-1]) / 2).sum(axis=1)


def row_of(name: str, found: Posteriors, r: float, which=slice(None)) -> str:
    mean, covered = 1e3 * means_of(found)[which], np.abs(found.rank(r)[which] - 0.5) < 0.475
    return (
        f"| {name} | {mean.mean():.2f} +- {mean.std() / len(mean) ** 0.5:.2f} | {mean.std():.2f} | "
        f"{np.mean((mean - 1e3 * r) ** 2) ** 0.5:.2f} | {1e3 * found.width()[which].mean():.2f} | "
        f"{covered.mean():.2f} |"
    )
