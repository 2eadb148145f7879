"""The inputs held against each other, pixel by pixel and before any inversion.

In: a `Dataset`. Out: an error where the inputs contradict each other, and a warning where
they only seem to.
"""
