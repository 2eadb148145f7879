"""The linear algebra of QML. It knows no file, YAML, CAMB or Cobaya.

In: an `Instrument`, data vectors and a fiducial. Out: `Statistics`, which hold y, F and b. `dense`
and `iterative` are two ways to compute them, and the modules here are what those share.
"""
