"""The iterative route: conjugate gradients for the data, and Hutchinson estimators for the traces.

The entry point is `estimator.measure_iteratively`. The lowest multipoles use the dense engine.
"""
