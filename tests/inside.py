"""The package's own likelihoods of many skies at once, which a Cobaya model cannot give."""

from dataclasses import replace

import numpy as np

from cobaya_eclipse.commands.validate import cleaned_alike
from cobaya_eclipse.forms.posteriors import Posteriors
from cobaya_eclipse.observation.reading.headers import read_headers
from cobaya_eclipse.observation.reading.reader import read_dataset
from cobaya_eclipse.options.options import Options
from cobaya_eclipse.pipeline.features import Feature
from cobaya_eclipse.pipeline.likelihood import likelihoods
from cobaya_eclipse.pipeline.planning import make_plan
from cobaya_eclipse.pipeline.reading import as_given
from cobaya_eclipse.pipeline.run import open_job


def job_of(options, *commands):
    return open_job(Options.of(options), *commands)


def plan_of(options, command=Feature.LIKELIHOOD):
    return make_plan(*as_given(Options.of(options), [command]))


def dataset_of(options):
    """The maps as they are read, before any step."""
    return read_dataset(read_headers(Options.of(options)))


def likelihood_of(options, form):
    """For a form that keeps one fiducial for all skies."""
    job = job_of(options)
    (one,) = likelihoods(job.in_form(form), job.start)
    return one


def posteriors_of(options, form, guess=0.01):
    """Of r, for every sky."""
    job = job_of(options)
    groups = likelihoods(job.in_form(form), job.start)
    return Posteriors.joined([(one.skies, Posteriors.of(one.of_r(), guess)) for one in groups])


def cleaned_recovery(options, skies, count, r):
    """For skies that are cleaned as the data are: pulls, and each posterior's share below r.

    A pull is the slope of ln L at r, times the error from its mean curvature. A flat prior on a
    skewed likelihood does not bias that, as it does the shares.
    """
    job = job_of(options).in_form("score")
    source = cleaned_alike(job, job.cleaning, skies, count)
    (scalar, tensor), nodes = job.sky.line(job.plan.lmax_signal), np.linspace(0, 0.3, 25) ** 2
    ranks, near, step = [], [], r / 100
    for one in likelihoods(replace(job, source=source), job.start):
        form = one.of_sky()
        ranks += [
            *Posteriors.between(lambda r, form=form: form(scalar + r * tensor), nodes).rank(r)
        ]
        near.append([form(scalar + (r + k * step) * tensor)[0] for k in (-1, 0, 1)])
    low, middle, high = np.transpose(near)
    return (high - low) / 2 / np.mean(2 * middle - low - high) ** 0.5, np.array(ranks)
