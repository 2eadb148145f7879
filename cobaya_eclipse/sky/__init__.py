"""The one model of the sky, which every likelihood, refresh and simulation uses.

In: a cosmology, r and the nuisance parameters. Out: D_l in uK^2, as the map holds it before
the beam. The entry point is `model.SkyModel`.
"""
