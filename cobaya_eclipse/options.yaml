# --- Maps ---
# HEALPix FITS file. `cobaya-eclipse estimate` also takes a list, or a pattern with *.
map:
# Names or 1-based numbers of the T, Q, U columns (of `fields`). Default: found by name.
map_columns:
# uK, mK or K (thermodynamic), where the header does not say.
units:
# RING or NESTED, for files whose header does not say.
ordering:
# T, EB or TEB.
fields: EB
# A result of `cobaya-eclipse estimate`, in place of maps, masks, beams and noise.
product:

# --- Masks ---
# Pixels to keep. Default: the whole sky.
mask:
# Name or 1-based number. Default: the first.
mask_column:
# The mask of Q and U, and its column, where they differ.
mask_pol:
mask_pol_column:
# An apodised mask, or the average of a finer one, keeps pixels at or above this.
mask_threshold: 0.5

# --- Multipoles ---
# Highest estimated multipole, at most 3 Nside. Default: 2 Nside.
lmax:
# Highest multipole in the covariance, at most 4 Nside. Fiducial power above lmax is
# subtracted. Default: the last one whose signal passes 1% of the noise.
lmax_signal:
# A list of upper edges, a width, or a file of upper edges.
bins:
# fiducial: the paper's minimum-variance weights. flat: equal weights.
bin_weights: fiducial

# --- Beam ---
# A Gaussian beam, or a file of B_l.
fwhm_arcmin:
beam:
# The columns of a beam file with no header, such as "l T P".
beam_format:
# true (computed), false, or the path of a HEALPix table.
pixwin: true

# --- Noise ---
# White noise of every Stokes map, and that of Q and U where it differs.
noise_uK_arcmin:
noise_pol_uK_arcmin:
# Noise per pixel. noise_type is rms, variance, covariance (II IQ IU QQ QU UU),
# inverse_covariance, or hits (the levels above then hold at the mean hit count).
noise_map:
noise_type:
noise_columns:
# A dense pixel covariance: a .npy file or a FITS image.
noise_covariance:
# uK, mK or K for noise_map and noise_covariance, where the header does not say.
noise_units:
# The spectrum of further noise, such as 1/f, as it is in the map.
noise_spectrum:
noise_spectrum_format:
# White noise added to both the map and its covariance, and the seed it is drawn with.
regularising_noise_uK_arcmin: 0
regularising_noise_pol_uK_arcmin:
regularising_seed: 0

# --- Templates of unknown amplitude ---
marginalise_monopole_dipole: true
# A list of HEALPix files.
templates:

# --- Cross-spectra ---
# A second map with independent noise. Its beam and its noise are those of the first
# map, unless an option of that group is set here.
map2:
map_columns2:
units2:
fwhm_arcmin2:
beam2:
beam_format2:
noise_uK_arcmin2:
noise_pol_uK_arcmin2:
noise_map2:
noise_type2:
noise_columns2:
noise_covariance2:
noise_units2:
noise_spectrum2:
noise_spectrum_format2:

# --- Fiducial ---
# A spectrum file. Default: CAMB at `cosmology` and `fiducial_r`.
fiducial:
# What the file's header does not say, such as "l TT EE BB TE Dl uK".
fiducial_format:
fiducial_r: 0
# false sets TE and TB to zero in the fiducial, which splits T from E and B.
fiducial_te: true
# Arguments of camb.set_params that differ from the Planck 2018 best fit.
cosmology:

# --- Fiducial refresh, before sampling ---
# The most refreshes; 0 for none.
iterations: 0
# r: the paper's r-hat. smooth: the paper's smoothing of the estimated spectra.
# model: the best fit of the sampled Cobaya model.
refresh: r
# Converged when a step would move the fiducial by fewer sigma than this.
refresh_tolerance: 0.05
# The smoothing weights at l = 2 and at lmax.
smoothing_weights: [0.5, 7]

# --- Likelihood ---
# gaussian, hl or exact. auto: the most exact one that is affordable.
form: auto
# The spectra that enter, such as [EE, BB], and their range [lowest l, highest l].
# gaussian and hl marginalise over the rest; exact holds it at the fiducial.
spectra:
ell_range:

# --- Running ---
# auto, harmonic or pixel. Both routes give the same numbers.
route: auto
# Folder for the products, or false. true: cobaya_eclipse in the user's cache folder.
cache: true
