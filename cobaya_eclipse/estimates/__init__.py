"""What is kept of the maps.

In: the engine's statistics. Out: `Products`, their `Bandpowers`, and the `Expansion` of the
pixel likelihood about the fiducial.
"""
