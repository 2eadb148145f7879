# Cl = c_S + r c_T. In a chain, tau, As, ns and nt are served from a table that is built from
# CAMB, checked against it and cached. CAMB runs at each sample if any other parameter varies.
# Parameters that the input does not give are at the Planck 2018 best fit.

# Fixed arguments of camb.set_params. The tensor tilt is nt = 0 unless it is set here or
# sampled: it never follows r. Both pivots are CAMB's, 0.05 / Mpc, unless set here.
extra_args:

params:
  r:

speed: 5000
