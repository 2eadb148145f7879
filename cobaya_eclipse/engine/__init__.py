"""From pixels, noise and a fiducial to y, F and b. No files, YAML, CAMB or Cobaya."""
