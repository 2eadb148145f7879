"""The one place where options become a data set.

In: checked options. Out: first the `Headers`, which cost nothing and show what kind of job it is,
and then a `Dataset`. The values of its maps are read only when they are asked for.
"""
