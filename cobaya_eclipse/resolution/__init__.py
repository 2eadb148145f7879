"""Taking maps to a lower resolution.

`step_down` takes a data set and returns one, for the likelihoods. `downgrade` and `filling` serve
the command `prepare`.
"""
