"""The files that the package writes: results, prepared maps and the cache.

Each appears whole or not at all, and those that are read back carry a format version.
"""
