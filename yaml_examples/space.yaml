# r from the space experiment.
# From the top folder: cobaya-eclipse demo --data-only && cobaya-run yaml_examples/space.yaml
likelihood:
  cobaya_eclipse.RLikelihood: !defaults [../likelihoods/space]

params:
  r:
    prior: {min: 0, max: 0.1}
    latex: r

sampler:
  mcmc:
    Rminus1_stop: 0.0001

output: chains/space
