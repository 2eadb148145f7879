# r from the ground experiment. The bins serve `estimate`, and the forms hl and gaussian.
# From the top folder: cobaya-eclipse demo --data-only && cobaya-run yaml_examples/ground.yaml
likelihood:
  cobaya_eclipse.RLikelihood: !defaults [../likelihoods/ground]

params:
  r:
    prior: {min: 0, max: 0.5}
    latex: r

sampler:
  mcmc:
    Rminus1_stop: 0.0001

output: chains/ground
