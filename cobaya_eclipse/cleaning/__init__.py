"""Removing Galactic foregrounds from maps at several frequencies.

In: a data set of Q and U in several bands. Out: the data set of a CMB map, whose covariance holds
the foreground residual; the foreground maps; and the spectral indices. The entry point is
`cleaned.clean`. The modules here clean pixel by pixel, and `by_multipole` serves bands with 1/f
noise or small scales. Both use the `seds`, the `calibration` and the `sampling` that are here.
"""
