"""Delensing with a template of the lensing B modes: a data set in, a data set out.

Let T be the template's spectrum and X its cross-spectrum with the sky's B modes. The template times
X / T is subtracted from each map, through that map's beam and filter, and the sky's BB falls by
X^2 / T. The engines know nothing of it. docs/delensing.md has the method.
"""
