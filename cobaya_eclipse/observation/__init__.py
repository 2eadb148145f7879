"""What was observed, as a typed data set.

`reading` makes a `Dataset` from the options, and nothing else here knows of them. A data set gives
the engine its pixels, noise, beams, templates and data vectors. The simulator, the downgrade and
the cleaning each take a data set and return one.
"""
