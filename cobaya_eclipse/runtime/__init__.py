"""The machine that a job runs on: MPI ranks, threads, memory and progress.

In: the environment. Out: a `Team`, thread counts, memory limits and the logger. Nothing
here knows of the sky.
"""
