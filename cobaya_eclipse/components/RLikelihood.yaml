# The QML likelihood of r in c_S + r c_T, with both templates from CAMB at `cosmology`.
# The parameters A_lens, calibration and pol_angle (degrees) act if the input has them.

params:
  r:
