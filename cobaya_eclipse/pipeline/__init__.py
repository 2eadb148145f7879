"""From options to a ready likelihood: the rules, the plan, and running it.

In: checked options. Out: a `Job`, and from it a `Ready` likelihood. `rules` says which features
combine, `planning` decides how a job is done, and `job.open_job` is the entry point.
"""
