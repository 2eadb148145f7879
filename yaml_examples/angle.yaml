# r with the polarisation angle, in degrees, which EB measures.
# From the top folder: cobaya-eclipse demo --data-only && cobaya-run yaml_examples/angle.yaml
likelihood:
  cobaya_eclipse.RLikelihood: !defaults [../likelihoods/space]

params:
  r:
    prior: {min: 0, max: 0.1}
    latex: r
  pol_angle:
    prior: {min: -5, max: 5}
    latex: \alpha

sampler:
  mcmc:

output: chains/angle
