"""The one reader of files. It knows formats, and nothing of what the numbers mean.

In: a FITS, HDF5, NumPy or text file, which may be compressed, or an array. Out: its parts, each
with its header and with arrays that have a name and a unit. Values are read only when asked for.
"""
