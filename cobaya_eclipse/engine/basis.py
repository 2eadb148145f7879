"""The real harmonics Y at the observed pixels, in factored form.

A *line* is one Stokes parameter on one HEALPix ring. On a line, a harmonic is a
Legendre factor times cos or sin(m phi). A *channel* holds the harmonics that share
this trigonometric factor: in channel 2m, T and Q go as cos(m phi) and U as
sin(m phi); in channel 2m + 1 it is the other way round. So

    Y[p, j] = trig[p, channel[j]] * legendre[j, line[p]]

and Y itself is never stored. Signs follow HEALPix (the COSMO convention).
"""

import ducc0
import numpy as np

from ..runtime import threads
from ..runtime.team import SOLO, Team
from .indexing import Modes, Pixels, runs


def ring_starts(nside: int) -> np.ndarray:
    """The first pixel of each ring."""
    return ducc0.healpix.Healpix_Base(nside, "RING").sht_info()["ringstart"].astype(int)


def count_lines(pixels: Pixels) -> int:
    starts = ring_starts(pixels.nside)
    return sum(len(np.unique(np.searchsorted(starts, p, "right"))) for p in pixels.kept)


def _legendre(ell: int, theta: np.ndarray, spin: int) -> np.ndarray:
    """(Stokes, m, ring) factors of a unit T (spin 0) or E (spin 2) at one l."""
    orders = np.arange(ell + 1, dtype=np.uintp)
    alm = np.zeros((1 + spin // 2, ell + 1, ell + 1), complex)
    alm[0, :, ell] = np.where(orders == 0, 1.0, np.sqrt(2))
    leg = ducc0.sht.alm2leg(
        alm=alm.reshape(len(alm), -1),
        lmax=ell,
        theta=theta,
        spin=spin,
        mval=orders,
        mstart=orders * np.uintp(ell + 1),
    )
    return np.asarray(leg).swapaxes(1, 2)


class Basis:
    """Y and Y^T as two rounds of matrix products."""

    def __init__(self, pixels: Pixels, modes: Modes) -> None:
        self.pixels, self.modes = pixels, modes
        geometry = ducc0.healpix.Healpix_Base(pixels.nside, "RING").sht_info()
        starts = ring_starts(pixels.nside)
        pixel = np.concatenate(pixels.kept)
        stokes = np.repeat(["TQU".index(s) for s in pixels.stokes], [len(p) for p in pixels.kept])
        ring = np.searchsorted(starts, pixel, "right") - 1
        labels, self.line = np.unique(stokes * len(starts) + ring, return_inverse=True)
        self.lines = [span for _, span in runs(self.line)]

        step = 2 * np.pi / geometry["nphi"][ring]
        phi = geometry["phi0"][ring] + step * (pixel - starts[ring])
        trig = np.empty((len(pixel), modes.lmax + 1, 2))

        def fill(line: slice) -> None:
            angle, on_u = (
                np.outer(phi[line], np.arange(modes.lmax + 1)),
                int(stokes[line.start] == 2),
            )
            trig[line, :, on_u], trig[line, :, 1 - on_u] = np.cos(angle), np.sin(angle)

        threads.parallel(fill, self.lines, trig.size)
        self.trig = trig.reshape(len(pixel), -1)

        is_b = np.array([field == "B" for field in modes.fields])
        self.channel = (2 * abs(modes.m)[:, None] + ((modes.m < 0)[:, None] ^ is_b)).ravel()
        # The table is sorted by channel, so that each channel is one BLAS operand.
        self._entry = np.argsort(self.channel, kind="stable")
        self._row = np.argsort(self._entry)
        self._channels = runs(self.channel[self._entry])
        self._table = np.zeros((modes.size, len(labels)))
        line_stokes, line_ring = np.divmod(labels, len(starts))
        self._tabulate(line_stokes, line_ring, geometry["theta"])

    def _tabulate(self, stokes: np.ndarray, ring: np.ndarray, theta: np.ndarray) -> None:
        modes = self.modes
        on_t, on_q, on_u = (stokes == i for i in range(3))

        def fill(ell: int) -> None:
            span = np.arange(modes.first(ell), modes.first(ell + 1))
            m, order = modes.m[span], np.abs(modes.m[span]).astype(int)
            values = np.zeros((len(m), modes.width, len(stokes)))
            if "T" in modes.fields:
                values[:, 0, on_t] = _legendre(ell, theta[ring[on_t]], 0)[0, order].real
            if "E" in modes.fields:
                leg = _legendre(ell, theta[ring[on_q]], 2)[:, order]
                same, mixed = leg[0].real, leg[1].imag * np.sign(m)[:, None]
                values[:, -2, on_q], values[:, -2, on_u] = same, -mixed
                values[:, -1, on_q], values[:, -1, on_u] = mixed, same
            self._table[self._row[modes.entries(span)]] = values.reshape(-1, len(stokes))

        threads.parallel(fill, range(modes.lmax, modes.lmin - 1, -1), self._table.size)

    @property
    def nchannels(self) -> int:
        return int(self.trig.shape[1])

    def legendre(self, entries: np.ndarray) -> np.ndarray:
        """(entries, lines) Legendre factors."""
        return self._table[self._row[entries]]

    def on_lines(self, lines: np.ndarray) -> np.ndarray:
        """(all entries, lines) Legendre factors."""
        return self._table[:, lines][self._row]

    def to_lines(self, vectors: np.ndarray) -> np.ndarray:
        """Sum (size, n) harmonic vectors over l: (lines, channels, n)."""
        folded = np.zeros((len(self.lines), self.nchannels, vectors.shape[1]))

        def fold(run: tuple[int, slice]) -> None:
            channel, span = run
            folded[:, channel] = self._table[span].T @ vectors[self._entry[span]]

        threads.parallel(fold, self._channels, folded.size)
        return folded

    def synthesise(self, vectors: np.ndarray) -> np.ndarray:
        """Y a, for (size, n) harmonic vectors."""
        folded = self.to_lines(vectors)
        parts = threads.parallel(
            lambda i: self.trig[self.lines[i]] @ folded[i], range(len(folded)), folded.size
        )
        return np.concatenate(parts)

    def analyse(self, data: np.ndarray, team: Team = SOLO, least_m: int = 0) -> np.ndarray:
        """Y^T x, for (pixels, n) data vectors, at the modes with |m| >= least_m."""
        return team.spread(lambda part: self._analyse(data[:, part], 2 * least_m), data.shape[1])

    def _analyse(self, data: np.ndarray, first: int) -> np.ndarray:
        folded = np.empty((len(self.lines), self.nchannels - first, data.shape[1]))
        place = np.cumsum(self.channel >= first) - 1
        result = np.empty((place[-1] + 1, data.shape[1]))

        def fold(i: int) -> None:
            np.matmul(self.trig[self.lines[i], first:].T, data[self.lines[i]], out=folded[i])

        def unfold(run: tuple[int, slice]) -> None:
            channel, span = run
            result[place[self._entry[span]]] = self._table[span] @ folded[:, channel - first]

        threads.parallel(fold, range(len(folded)), folded.size)
        threads.parallel(unfold, [run for run in self._channels if run[0] >= first], folded.size)
        return result
