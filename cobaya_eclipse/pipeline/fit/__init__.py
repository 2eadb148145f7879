"""What follows from a best fit: the checks of the model, and the zero of ln L.

In: a job's products. Out: warnings that stay with the result, a chi2, and that zero.
"""
