"""Tables of numbers in any container, and the readers that pick their columns by name.

`reading` opens text, FITS, .npy files and arrays alike, for beams and spectra too. `labels` finds
what a header calls each column. `bandpasses` and `transfer` weigh that against the values.
"""
