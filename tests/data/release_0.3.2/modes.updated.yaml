theory: null
likelihood:
  cobaya_eclipse.RLikelihood:
    map: map.fits
    map_columns: null
    units: uK
    ordering: null
    pol_convention: null
    fields: EB
    map_warnings: null
    product: null
    mask: mask.fits
    mask_column: null
    mask_pol: null
    mask_pol_column: null
    mask_threshold: 0.5
    lmax: null
    lmax_signal: null
    bins: 4
    bin_weights: fiducial
    fwhm_arcmin: 2400.0
    beam: null
    beam_format: null
    pixwin: false
    noise_uK_arcmin: 4.0
    noise_pol_uK_arcmin: null
    noise_map: null
    noise_type: null
    noise_columns: null
    noise_sigma0: null
    noise_knee: null
    noise_slope: null
    noise_covariance: null
    noise_ordering: null
    noise_units: null
    noise_spectrum: null
    noise_spectrum_format: null
    regularising_noise_uK_arcmin: 0
    regularising_noise_pol_uK_arcmin: null
    regularising_seed: 0
    marginalise_monopole_dipole: true
    templates: null
    template_widths: null
    foregrounds: null
    gain_error: null
    angle_error: null
    residual: null
    simulations: null
    noise_simulations: null
    shrinkage: 0
    filter: null
    fiducial: null
    fiducial_format: null
    fiducial_r: 0.02
    fiducial_te: true
    cosmology: null
    iterations: 0
    refresh: r
    refresh_tolerance: 0.05
    smoothing_weights:
    - 0.5
    - 7
    form: exact
    exact_lmax: null
    spectra: null
    ell_range:
    - 2
    - 5
    nuisance: null
    route: auto
    cache: false
    channels: null
    map2: null
    map_columns2: null
    units2: null
    fwhm_arcmin2: null
    beam2: null
    beam_format2: null
    noise_uK_arcmin2: null
    noise_pol_uK_arcmin2: null
    noise_map2: null
    noise_type2: null
    noise_columns2: null
    noise_sigma02: null
    noise_knee2: null
    noise_slope2: null
    noise_covariance2: null
    noise_ordering2: null
    noise_units2: null
    noise_spectrum2: null
    noise_spectrum_format2: null
    simulations2: null
    noise_simulations2: null
    input_hash: 782ec0bbb3620e6f2c99dca2f1c64de3239c048d7b021ec37bd3b10028c6a78e
    own_params: []
    warnings: null
    type: CMB
    speed: 1000
    stop_at_error: true
    version: 0.3.2
    input_params:
    - r
    - calibration
    output_params: []
params:
  r:
    prior:
      min: 0
      max: 0.3
    proposal: 0.01
    ref: 0.02
  calibration:
    prior:
      min: 0.8
      max: 1.2
    proposal: 0.02
  chi2__CMB:
    latex: \chi^2_\mathrm{CMB}
    derived: true
sampler:
  mcmc:
    sampler_type: mcmc
    supports_periodic_params: true
    burn_in: 0
    max_tries: 40d
    covmat: null
    covmat_params: null
    proposal_scale: 2.4
    output_every: 60s
    learn_every: 40d
    temperature: 1
    learn_proposal: true
    learn_proposal_Rminus1_max: 2.0
    learn_proposal_Rminus1_max_early: 30.0
    learn_proposal_Rminus1_min: 0.0
    max_samples: 8
    Rminus1_stop: 0.01
    Rminus1_cl_stop: 0.2
    Rminus1_cl_level: 0.95
    Rminus1_single_split: 4
    measure_speeds: false
    oversample_power: 0.4
    oversample_thin: true
    drag: false
    blocking:
    - - 1
      - - r
        - calibration
    callback_function: null
    callback_every: null
    seed: 1
    check_every: null
    oversample: null
    drag_limits: null
    fallback_covmat_scale: 4
    version: 3.6.2
output: modes
version: 3.6.2
