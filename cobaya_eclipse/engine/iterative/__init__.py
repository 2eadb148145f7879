"""The iterative route: QML with no large matrix. docs/iterative_method.md derives it.

The data are filtered by preconditioned conjugate gradients, and the noise bias and the Fisher
matrix come from Hutchinson estimators. The entry point is `estimator.measure_iteratively`.

    operator          the noise weight of the harmonics, A = Y^T N^-1 Y
    gradients         conjugate gradients, and the error that they leave
    conjugate         the solver in harmonics, for u = Y^T C^-1 x and products with M = Y^T C^-1 Y
    dense_block       the part of its preconditioner that is exact at the low multipoles
    multilevel        the part that follows the mask
    patch, vecchia    the solver in pixels, for a small patch, and its preconditioner
    slow_modes        what that preconditioner lacks, as a trial solve shows it
    effort, cost      how many solves a pass takes and how accurate they are, and their forecast
    probes            the single solves, each a task that can be stored and shared among ranks
    skies             the solves of the data, and those of simulations, which can stop early
    traces            the bias and the Fisher matrix from the probes, with their errors
    control_variate   a correction that lowers the scatter of the traces
    patch_control     a closer one, for the solver in pixels
    low_block         a correction to M at the low multipoles, for the hybrid likelihood

In this folder Y holds the real harmonics without the beam. The beam belongs to the signal instead:
S = s s^T is the map's C_l, with any noise spectrum, and C = Y S Y^T + N. The factor
`Instrument.response` gives u and M the beam and the units of D_l, as on the dense routes. A
*packed* vector holds one real number for each field and harmonic, as `engine/transform.py` says.
"""
