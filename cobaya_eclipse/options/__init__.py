"""Every option, with its default, its check and its help.

In: the keys of a likelihood block, or keywords. Out: a checked `Options`, whose `maps`
describe each map with its beam and its noise. No file is opened, except to hash it.
"""
