"""Removing Galactic foregrounds from maps at several frequencies.

In: Q and U maps at one resolution, with their bands and noise. Out: a CMB map with its noise
and the covariance of what the cleaning left, the foreground maps, and the indices. The entry
point is `separation.separate`.
"""
