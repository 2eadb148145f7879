"""Likelihood forms. They know no job, option, cache or rank.

In: products and a `Selection`. Out: a function from a (multipoles, fields, fields) D_l to
ln L of every map.
"""
