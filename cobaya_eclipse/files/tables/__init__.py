"""Tables of numbers, and the readers that pick their columns by name.

`reading` makes a table of any part of a file, for beams and spectra too. `header` finds the line
that labels the columns of a text. `bandpasses`, `edges` and `transfer` weigh labels against values.
"""
