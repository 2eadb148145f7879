"""The jobs that users ask for, and the cache and the ranks that they run on.

In: options. Out: a result with names. `job.open_job` starts most of them; `estimate`,
`simulate`, `validate`, `nulls`, `prepare` and `plan` are the public functions.
"""
