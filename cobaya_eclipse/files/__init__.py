"""Readers and writers. Only they know units, orderings and sign conventions.

In: paths and arrays. Out: RING maps in uK and the COSMO convention, spectra as D_l in uK^2,
and a note of how each was read.
"""
