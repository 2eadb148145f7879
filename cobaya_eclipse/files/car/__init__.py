"""Maps in the plate carree (CAR) projection, as pixell writes them.

`grid` finds their geometry, and `regridding` averages them over HEALPix pixels. `source` reads
their files and arrays, and tells those from HEALPix ones.
"""
