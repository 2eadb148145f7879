# r with tau and A_s. TensorTemplates interpolates CAMB from a table, which it builds once.
# From the top folder: cobaya-eclipse demo --data-only && cobaya-run yaml_examples/tau_as.yaml
theory:
  cobaya_eclipse.TensorTemplates:

likelihood:
  cobaya_eclipse.ClLikelihood: !defaults [../likelihoods/space]

params:
  r:
    prior: {min: 0, max: 0.1}
    latex: r
  tau:
    prior: {min: 0.01, max: 0.15}
    latex: \tau
  As:
    prior: {dist: norm, loc: 2.1e-9, scale: 0.1e-9}
    latex: A_s

sampler:
  mcmc:

output: chains/tau_as
