# r from the ground experiment. The bins serve `estimate`, and the forms hl and gaussian.
# From the top folder: cobaya-eclipse demo --data-only && cobaya-run yaml_examples/ground.yaml
likelihood:
  cobaya_eclipse.RLikelihood: !defaults [../likelihoods/ground]

params:
  r:
    prior: {min: 0, max: 0.5}
    ref: 0.01
    proposal: 0.002
    latex: r

sampler:
  mcmc:
    seed: 1
    learn_every: 500d

output: chains/ground
