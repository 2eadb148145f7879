"""Downgrading: averaging maps into larger pixels, with their noise, beams and templates.

`choice` picks the resolution, and `downgrade.downgraded` takes a data set and returns one.
`filling` serves the command `prepare`.
"""
