# The QML likelihood of the C_l that a theory code gives for each sample.
# The parameters A_lens, calibration and pol_angle (degrees) act if the input has them.

# The multipole that the theory is asked to reach. Default: lmax_signal for T, and 1500 with
# polarisation, since lensing B modes at low l come from E modes at high l.
theory_lmax:
