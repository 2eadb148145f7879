"""The Cobaya components, and the only code that talks to a Cobaya model.

In: a block of a Cobaya input, and the parameters of each sample. Out: ln L, or spectra.
"""

from .ranks import disable_broken_mpi

disable_broken_mpi()
