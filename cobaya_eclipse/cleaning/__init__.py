"""Removing Galactic foregrounds from maps at several frequencies.

In: an observation of Q and U in several bands, at one Nside. Out: the observation of a CMB map,
whose covariance holds what the cleaning left; the foreground maps; and the indices. The entry
point is `cleaned.clean`.
"""
