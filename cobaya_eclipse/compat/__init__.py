"""Products and chains of the releases 0.1.0, 0.2.1 and 0.3.2, in today's terms.

In: the arrays of an old product, or the release and the options of an old chain. Out: the arrays or
the options that today's release would have, and what that release is known to have got wrong. No
other folder names a release, and no old algorithm is kept.
"""
