"""The linear algebra of QML. It knows no file, YAML, CAMB or Cobaya.

In: an `Instrument`, data vectors and a fiducial. Out: `Statistics`, which hold y, F and b.
The entry point is `estimator.measure`.
"""
