"""New fiducials, proposed by the data.

In: products and the sky model. Out: the spectrum to measure under next. `loop` and `rules`
serve the option `iterations`; `follow` serves the forms that look after themselves.
"""
