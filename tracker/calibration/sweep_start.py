"""First guesses for a sweep's fit: each channel's wavenumber, and the disturbance at each stroke."""

import numpy as np

from tracker.arrays import Complexes, Floats, Singles

_BLOCK = 64  # strokes over which the disturbance moves much less than a fringe
_MOST_BLOCKS = 120
_SEARCH = (0.4, 2.5)  # times the configured wavenumbers, so that a wrong scale can be named
_TRIALS = 400
_PEAK_SHARE = 0.6  # of its height: the part of a peak whose centroid is taken
_FOLLOWING_BLOCK = 16  # strokes
_WEAK_SHARE = 0.2  # of the usual score: a block with less, as at an envelope's null, moves the guess less


def _blocks(opd_nm: Floats) -> list[slice]:
    """Those that cover the most OPD, and lie nearest to the fringe."""
    blocks = [slice(first, first + _BLOCK) for first in range(0, len(opd_nm) - _BLOCK + 1, _BLOCK)]
    return sorted(blocks, key=lambda block: abs(opd_nm[block].mean()) - 2 * opd_nm[block].std())[:_MOST_BLOCKS]


def wavenumbers(swing: Singles, opd_nm: Floats, low_k: float, high_k: float) -> Floats:
    """From periodograms of short blocks, whose powers add whatever the drift.

    `swing` is electrons less their mean, [stroke, bin, channel]. `opd_nm` leaves out the disturbance.
    """
    trials, power = np.geomspace(_SEARCH[0] * low_k, _SEARCH[1] * high_k, _TRIALS), np.zeros((_TRIALS, swing.shape[2]))
    for block in _blocks(opd_nm):
        turns = np.exp(-1j * trials[:, None] * opd_nm[block]).astype(np.complex64)
        power += (np.abs(turns @ swing[block].reshape(_BLOCK, -1)) ** 2).reshape(_TRIALS, *swing.shape[1:]).sum(axis=1)
    top = np.maximum(power - _PEAK_SHARE * power.max(axis=0), 0) * trials[:, None] + 1e-300
    return np.asarray(trials @ top / top.sum(axis=0))


def follow_disturbance(swing: Singles, opd_nm: Floats, k: Floats, widths: Floats) -> Floats:
    """Take one block's fringe as a template, and follow its phase through all the strokes."""

    def carrier(opd: Floats) -> Complexes:
        return np.asarray(np.sinc(widths * opd[:, None] / (2 * np.pi)) * np.exp(-1j * k * opd[:, None]))

    first = _blocks(opd_nm)[0]
    template = np.einsum("nic,nc->ic", swing[first], carrier(opd_nm[first])).conj() / (swing[first].var(axis=0) + 1e-12)
    matched = np.einsum("nic,ic->nc", swing, template.real.astype(np.float32)) + 1j * np.einsum(
        "nic,ic->nc", swing, template.imag.astype(np.float32)
    )
    weak = _WEAK_SHARE * abs((matched[first] * carrier(opd_nm[first])).sum()) * _FOLLOWING_BLOCK / _BLOCK
    disturbance_nm, mean_k = np.zeros(len(opd_nm)), float(np.median(k))
    for starts in (range(first.start, len(opd_nm), _FOLLOWING_BLOCK), range(first.start, -1, -_FOLLOWING_BLOCK)):
        guess_nm = 0.0
        for start in starts:
            block = slice(start, start + _FOLLOWING_BLOCK)
            score = (matched[block] * carrier(opd_nm[block] + guess_nm)).sum()
            guess_nm += np.angle(score) / mean_k * min(abs(score) / (weak + 1e-300), 1.0)
            disturbance_nm[block] = guess_nm
    return disturbance_nm
