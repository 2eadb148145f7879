"""Where a job's y and F come from: a saved product, or maps and one of the two engines.

All stand behind the protocol `source.Source`. Those with maps run through the cache and the ranks.
"""
