# r with tau and A_s. CAMB runs for tau and A_s; r is a fast parameter.
# From the top folder: cobaya-eclipse demo --data-only && cobaya-run yaml_examples/tau_as.yaml
theory:
  cobaya_eclipse.TensorTemplates:

likelihood:
  cobaya_eclipse.ClLikelihood: !defaults [../likelihoods/space]

params:
  r:
    prior: {min: 0, max: 0.1}
    ref: 0.01
    proposal: 0.002
    latex: r
  tau:
    prior: {min: 0.01, max: 0.15}
    ref: 0.054
    proposal: 0.002
    latex: \tau
  As:
    prior: {dist: norm, loc: 2.1e-9, scale: 0.1e-9}
    ref: 2.1e-9
    proposal: 0.05e-9
    latex: A_s

sampler:
  mcmc:
    seed: 1
    learn_every: 40d

output: chains/tau_as
