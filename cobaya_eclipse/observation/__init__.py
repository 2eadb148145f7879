"""What was observed.

In: options and files. Out: an `Observation`, which gives the engine its pixels, noise, beams,
templates and data vectors. The entry point is `observation.observe`.
"""
