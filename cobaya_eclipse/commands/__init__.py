"""The users' verbs: `estimate`, `simulate`, `validate`, `nulls`, `prepare`, `plan` and the like.

In: options. Out: a result with names. They are the package's public functions, and `cli` calls
them too.
"""
