"""One small polarisation experiment, to which each feature makes a change of its own.

The skies come from CAMB and healpy. Nothing here comes from the package. Every experiment draws
the same random numbers, so two of them differ only by their features.
"""

from functools import cache, cached_property

import healpy as hp
import numpy as np
from camb_tables import stored
from scipy import constants, sparse

FILTERS = ("matrix", "remove_m", "polynomial", "transfer", "pure")
# These change the maps, so an analysis that is not told of them goes wrong.
IN_THE_MAPS = (
    "bands", "splits", "simulations", "noise_simulations", *FILTERS, "templates", "residual",
    "nuisance", "ell_range",
)  # fmt: skip
# These change only the way from the maps to the likelihood.
IN_THE_ANALYSIS = ("iterative", "patch", "downgrade", "product", "prepare")
FEATURES = (*IN_THE_MAPS, *IN_THE_ANALYSIS)

# The data are SKIES skies at the fiducial r, and then the first RAISED of them at a higher r.
R, RAISED_R = 0.05, 0.08
SKIES, RAISED, SIMULATIONS, PURE_SKIES = 256, 64, 600, 100
SEED = 21
NOISE = 8.0  # uK arcmin
NUISANCE = {"calibration": 1.3, "pol_angle": 4.0, "A_lens": 1.5}
RESIDUAL = {"EE": 4e-4, "BB": 2e-4, "slope": -0.4}
A_RESIDUAL = 2.0
LOWEST = 4
# The noise of each band in GHz, before it is scaled to leave NOISE in the cleaned map.
BANDS = {30.0: 3.0, 95.0: 1.0, 150.0: 1.2, 353.0: 6.0}
INDICES = {"dust": {"beta": 1.6, "temperature": 21.0}, "synchrotron": {"beta": -3.1}}
SCAN_AXES = np.array([[0.1, 0.2, 0.97], [0.9, 0.3, 0.3], [-0.4, 0.9, 0.2]])
_STREAMS = ("map", "simulations", "noise_simulations", "pure_e", "pure_b", "fixed")


def camb_dl():
    """The (multipoles, EE and BB) D_l of lensed scalars, and of tensors at r = 1."""
    return stored("accurate_dl")[..., 1:3]


def theory(r):
    """What a theory code hands to a likelihood."""
    scalar, tensor = camb_dl()
    return dict(zip(("ee", "bb"), (scalar + r * tensor).T, strict=True))


def draws(kind, part, count, *shape):
    """Gaussian numbers, scaled so that each has a mean square of exactly 1 over the skies.

    That leaves each sky Gaussian, and makes the mean of many steadier than chance would.
    """
    values = np.random.default_rng([SEED, _STREAMS.index(kind), *part]).normal(size=(count, *shape))
    return values / np.sqrt(np.mean(values**2, axis=0)) if count > 1 else values


@cache
def mixing():
    """The (bands, CMB dust synchrotron) response in thermodynamic units."""
    nu, per_ghz = np.array(list(BANDS)), 1e9 * constants.h / constants.k
    x, dust = per_ghz * nu / 2.7255, INDICES["dust"]
    laws = np.array(
        [
            nu ** (dust["beta"] + 1) / np.expm1(per_ghz * nu / dust["temperature"]),
            nu ** INDICES["synchrotron"]["beta"],
        ]
    ) * (np.expm1(x) ** 2 / (x**2 * np.exp(x)))
    return np.column_stack([np.ones(len(nu)), *(laws / laws[:, 1:2])])


def cleaning():
    """The least-squares weights of the bands, and their noise over that of the cleaned map."""
    levels = np.array(list(BANDS.values()))
    weights = np.linalg.pinv(mixing() / levels[:, None])[0] / levels
    return weights, levels / np.linalg.norm(weights * levels)


def without_fits(mask, groups, shapes):
    """The projection that takes from each group of kept pixels its fit of `shapes(pixels)`."""
    result = sparse.lil_array((len(mask), len(mask)))
    for group in np.unique(groups[mask > 0]):
        own = np.flatnonzero((groups == group) & (mask > 0))
        fitted = shapes(own)
        result[np.ix_(own, own)] = np.eye(len(own)) - fitted @ np.linalg.pinv(fitted, 1e-9)
    return result.tocsr()


def applied(matrix, maps):
    """A matrix over the pixels, applied to Q and to U."""
    return (matrix @ maps.reshape(-1, maps.shape[-1]).T).T.reshape(maps.shape)


class Experiment:
    """The maps that some features make, and the options that describe them.

    `nside` is that of the analysis. The options say nothing of the feature `untold`.
    """

    def __init__(self, features, nside=8, untold=None):
        self.features, self.nside = set(features), nside
        if "pure" in self.features:
            self.features.add("simulations")
        self.simulated = bool(self.features & {"simulations", "noise_simulations"})
        self.told = self.features - {untold}
        self.map_nside = nside * (4 if "prepare" in self else 1) * (2 if "downgrade" in self else 1)
        # The sky ends where the beam leaves 3e-5 of its power. `prepare` widens a narrower beam.
        self.ell = np.arange((6 if "prepare" in self else 4) * nside + 1)
        self.lmax, self.fwhm = 2 * nside, 25600 / int(self.ell[-1])
        self.bins = [3, 5, 8, 12, 16][: 3 if nside == 4 else 5]
        self.nuisance = {}
        if "nuisance" in self:
            self.nuisance = NUISANCE | ({"A_residual": A_RESIDUAL} if "residual" in self else {})

    def __contains__(self, feature):
        return feature in self.features

    # The sky.

    def _dl(self, r, residual=True):
        """The (multipoles, EE and BB) D_l before the instrument's gain and angle act."""
        scalar, tensor = (one[: len(self.ell)] for one in camb_dl())
        dl = scalar * [1, self.nuisance.get("A_lens", 1)] + r * tensor
        if residual and "residual" in self:
            shape = (self.ell.clip(1) / 80) ** RESIDUAL["slope"] * (self.ell > 1)
            amplitudes = self.nuisance.get("A_residual", 1) * np.array(
                [RESIDUAL["EE"], RESIDUAL["BB"]]
            )
            dl = dl + np.outer(shape, amplitudes)
        return dl

    @property
    def _gain(self):
        """The factor of Q + iU."""
        angle = np.radians(self.nuisance.get("pol_angle", 0))
        return self.nuisance.get("calibration", 1) * np.exp(2j * angle)

    def truth(self, r, lmax):
        """The D_l of EE, BB and EB in the maps, each from l = 2 to `lmax`, end to end."""
        (ee, bb), c, s = self._dl(r)[2 : lmax + 1].T, self._gain.real, self._gain.imag
        return np.concatenate([c * c * ee + s * s * bb, s * s * ee + c * c * bb, c * s * (ee - bb)])

    @property
    def transfer(self):
        return 1 - 0.8 * np.exp(-self.ell / 10)

    def _gaussian(self, dl, kind, part, count, observed=True):
        """(skies, Q and U, pixels). If `observed`, through the beam and a harmonic filter."""
        top = self.ell[-1]
        ell, m = hp.Alm.getlm(top)
        rms = np.sqrt(2 * np.pi * dl / (self.ell * (self.ell + 1)).clip(1)[:, None])[ell].T
        if observed:
            rms = rms * hp.gauss_beam(np.radians(self.fwhm / 60), top, pol=True)[ell, 1]
            if "transfer" in self:
                rms = rms * np.sqrt(self.transfer)[ell]
            if "pure" in self:  # It weakens what varies slowly along the scans.
                rms = rms * (0.65 - 0.3 * np.exp(-m / 2))
        parts = draws(kind, part, count, 2, len(ell), 2)
        alms = rms * np.where(m > 0, parts @ [1, 1j] / np.sqrt(2), parts[..., 0])
        return np.array([hp.alm2map_spin(one, self.map_nside, 2, top) for one in alms])

    def _cmb(self, dl, kind, count, first=None):
        maps = self._gaussian(dl, kind, [0], count)[:first]
        turned = self._gain * (maps[:, 0] + 1j * maps[:, 1])
        return np.stack([turned.real, turned.imag], axis=1)

    def _pattern(self, number, dl):
        """One map that is the same in every sky."""
        return self._gaussian(np.outer(dl * (self.ell > 1), [1, 1]), "fixed", [number], 1)[0]

    @cached_property
    def template(self):
        return self._pattern(0, 1 / (1.0 + self.ell))

    @cached_property
    def _signal(self):
        """All that the splits and the bands of the data share."""
        skies = np.concatenate(
            [
                self._cmb(self._dl(R), "map", SKIES),
                self._cmb(self._dl(RAISED_R), "map", SKIES, RAISED),
            ]
        )
        return skies + 0.3 * self.template if "templates" in self else skies

    # The instrument.

    @cached_property
    def masks(self):
        """Of each split. The second has lost a patch, unless the bands must be cleaned."""
        x, y, z = hp.pix2vec(self.nside, np.arange(12 * self.nside**2))
        first = np.abs(z + 0.3 * x) > (0.5 if "matrix" in self else 0.2)  # A matrix is costly.
        masks = [first, first & ((y < 0.6) | ("bands" in self))][: 1 + ("splits" in self)]
        masks = [hp.ud_grade(1.0 * mask, self.map_nside) for mask in masks]
        if "downgrade" in self:  # SkyPoint sources. `prepare` downgrades a map to fill such holes.
            for mask in masks:
                for centre in ([0, 0.5, 0.9], [0.2, -0.4, -0.9], [0.5, -0.3, 0.8]):
                    centre = np.array(centre) / np.linalg.norm(centre)
                    mask[hp.query_disc(self.map_nside, centre, 0.4 / self.nside)] = 0
        return masks

    @property
    def levels(self):
        """The white noise of each split in uK arcmin."""
        return [1.2 * NOISE, 1.7 * NOISE] if "splits" in self else [NOISE]

    @cached_property
    def scans(self):
        """For each split, the filters of its scans. A map is the mean of its filtered scans."""
        pixels = np.arange(12 * self.map_nside**2)
        theta, phi = hp.pix2ang(self.map_nside, pixels)

        def waves(own):
            return np.column_stack([np.ones(len(own)), np.cos(phi[own]), np.sin(phi[own])])

        def line(own):
            # A sweep starts after the widest gap in its ring, or at longitude 0 if there is none.
            gaps = np.diff(phi[own], prepend=phi[own[-1]] - 2 * np.pi).round(9)
            return np.vander((phi[own] - phi[own[gaps.argmax()]]) % (2 * np.pi), 2)

        if "matrix" in self:  # Each scan sweeps circles about its axis, and loses their slopes.
            points = np.transpose(hp.pix2vec(self.map_nside, pixels))
            circles = np.floor(self.map_nside * SCAN_AXES @ points.T)
            scans = [without_fits(self.masks[0], one, lambda own: points[own]) for one in circles]
            return [scans] * len(self.masks)
        if self.features & {"remove_m", "polynomial"}:
            shapes = waves if "remove_m" in self else line
            return [[without_fits(mask, theta.round(9), shapes)] for mask in self.masks]
        return [[sparse.eye_array(len(pixels), format="csr")]] * len(self.masks)

    def _noise(self, kind, count, split, band):
        """In units of the level. Only simulations tell of the 1/f noise that comes with them."""
        scans, noise = self.scans[split], 0
        rms = np.sqrt(len(scans)) / hp.nside2resol(self.map_nside, arcmin=True)
        for i, scan in enumerate(scans):
            white = rms * draws(kind, [1, split, band, i], count, 2, 12 * self.map_nside**2)
            noise = noise + applied(scan, white) / len(scans)
        if self.simulated:
            ell = self.ell.clip(1)
            cl = np.radians(1 / 60) ** 2 * (10 / ell) ** 2 * np.exp(-((ell / self.lmax) ** 4))
            dl = np.outer(cl * ell * (ell + 1) / (2 * np.pi) * (ell > 1), [1, 1])
            slow = self._gaussian(dl, kind, [2, split, band], count, observed=False)
            noise = noise + self._filtered(slow, split)
        return noise

    def _filtered(self, maps, split):
        return applied(sum(self.scans[split]) / len(self.scans[split]), maps)

    @cached_property
    def _channels(self):
        """For each split and band, its maps under the names of their options."""
        skies = {"map": self._signal}
        if "simulations" in self:
            skies["simulations"] = self._cmb(self._dl(R, False), "simulations", SIMULATIONS)
        if "noise_simulations" in self:
            skies["noise_simulations"] = np.zeros((SIMULATIONS, *self.template.shape))
        shares = cleaning()[1] if "bands" in self else [1.0]
        galaxy = np.array([self._pattern(i, 1 / (1.0 + self.ell)) for i in (1, 2)])
        result = {}
        for split, level in enumerate(self.levels):
            for band, share in enumerate(shares):
                own = result[split, band] = {}
                for kind, maps in skies.items():
                    noise = self._noise(kind, SKIES if kind == "map" else len(maps), split, band)
                    noise = np.concatenate([noise, noise])[: len(maps)]
                    own[kind] = self._filtered(maps, split) + level * share * noise
                if "bands" in self:
                    own["map"] += np.tensordot(mixing()[band, 1:], galaxy, 1)
        return result

    @cached_property
    def _pure(self):
        """The fiducial's E alone and its B alone, as the gain and the angle leave them."""
        same, other = self._gain.real**2, self._gain.imag**2
        dl = self._dl(R, False) @ [[same, other], [other, same]]
        return {
            kind: self._gaussian(dl * only, kind, [0], PURE_SKIES)
            for kind, only in (("pure_e", [1, 0]), ("pure_b", [0, 1]))
        }

    # The options.

    def filter(self):
        """The option of that name."""
        given = {}
        if "matrix" in self.told:
            mean = sum(self.scans[0]) / len(self.scans[0])
            given |= {"matrix": sparse.block_diag([mean, mean], "csr"), "ordering": "RING"}
        given |= {name: 1 for name in ("remove_m", "polynomial") if name in self.told}
        given |= {"transfer": self.transfer} if "transfer" in self.told else {}
        return given | (self._pure if "pure" in self.told else {})

    def _entries(self, skies, contaminated, cleaned):
        """The options of each map."""
        low = 0 * self.template
        if contaminated and "ell_range" in self:
            low = self._pattern(3, 0.1 * (self.ell < LOWEST))
        entries = []
        for split, (mask, level) in enumerate(zip(self.masks, self.levels, strict=True)):
            bands = [dict(one) for (i, _), one in self._channels.items() if i == split]
            for one in bands:
                one["map"] = one["map"][skies] + self._filtered(low, split)
                one["noise_uK_arcmin"] = level
            if "bands" in self and cleaned:
                sums = {
                    kind: np.tensordot(cleaning()[0], [one[kind] for one in bands], 1)
                    for kind in self._channels[0, 0]
                }
                bands = [sums | {"noise_uK_arcmin": level}]
            elif "bands" in self:
                for one, frequency, share in zip(bands, BANDS, cleaning()[1], strict=True):
                    one |= {"frequency_GHz": frequency, "noise_uK_arcmin": level * float(share)}
            for one in bands:
                for kind in self._channels[0, 0]:
                    maps = one.pop(kind)
                    if kind == "map" or kind in self.told:
                        one[kind] = np.where(mask > 0, maps, hp.UNSEEN)
                if "splits" in self.told:
                    one |= {"split": split + 1} | ({"mask": mask} if split else {})
            entries += bands
        if "splits" in self.features - self.told:  # Their mean passes for the second split alone.
            first, second = (one["map"] for one in entries)
            return [entries[1] | {"map": np.where(self.masks[1] > 0, (first + second) / 2, first)}]
        return entries

    def choices(self):
        """The options that a product does not keep, and that its likelihood must repeat."""
        options = {"nuisance": self.nuisance} if "nuisance" in self.told else {}
        return options | ({"ell_range": [LOWEST, self.lmax]} if "ell_range" in self.told else {})

    def options(self, skies=slice(None), contaminated=True, cleaned=False):
        """For some of the skies.

        Without `contaminated`, the multipoles below `ell_range` are sound too. With `cleaned`,
        each split's bands are added with the least-squares weights, and given as one map.
        """
        entries = self._entries(skies, contaminated, cleaned)
        options = {"channels": entries} if entries[1:] else entries[0]
        options |= {"units": "uK", "mask": self.masks[0], "fwhm_arcmin": self.fwhm}
        options |= {"pixwin": False, "bins": self.bins, "fiducial_r": R, **self.choices()}
        if "prepare" not in self:
            options["lmax"] = self.lmax
        if "bands" in self and not cleaned:
            options["foregrounds"] = INDICES if "bands" in self.told else []
        if given := self.filter():
            options["filter"] = given
        if "templates" in self.told:
            options["templates"] = [self.template]
        if "residual" in self.told:
            options["residual"] = RESIDUAL | {"in_simulations": False}
        return options
