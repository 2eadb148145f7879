"""The dense routes, which invert one matrix, in pixels or in harmonics.

The entry point is `estimator.measure`.
"""
