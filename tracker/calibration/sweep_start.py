"""First guesses for a sweep's fit: each channel's wavenumber, and the disturbance at each stroke."""

import numpy as np

from tracker.arrays import Complexes, Floats, Singles

_BLOCK = 64  # strokes over which the disturbance moves much less than a fringe
_MOST_BLOCKS = 120
_SEARCH = (0.4, 2.5)  # times the configured wavenumbers, so that a wrong scale can be named
_TRIALS = 400
_PEAK_SHARE = 0.6  # of its height: the part of a peak whose centroid is taken
_FOLLOWING_BLOCK = 16  # strokes
_DRIFT_FRINGES, _STEPS_A_FRINGE = 10, 16  # how far the disturbance is followed, and how finely
_WANDER_STEPS = 4.0  # rms, from one block to the next
_TEMPLATE_BLOCKS, _TEMPLATE_STROKES = 12, 1500
_PASSES = 3  # one block may put the envelope a fringe off, which the whole sweep then corrects
_PIECE = 256 * _FOLLOWING_BLOCK  # strokes, to bound the memory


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
    """Take the clearest block's fringe as a template, and find the likeliest path of the packet through all strokes."""

    def carrier(opd: Floats) -> Complexes:
        return np.asarray(np.sinc(widths * opd[..., None] / (2 * np.pi)) * np.exp(-1j * k * opd[..., None]))

    def template(counts: Singles, opd: Floats) -> tuple[float, Complexes]:
        """The power that it explains, and its amplitudes [bin, channel]."""
        waves = carrier(opd)
        sums, energy = np.einsum("nic,nc->ic", counts, waves), (np.abs(waves) ** 2).sum(axis=0) + 1
        return float((np.abs(sums) ** 2 / energy).sum()), 2 * sums / energy

    step_nm, side = 2 * np.pi / np.median(k) / _STEPS_A_FRINGE, _DRIFT_FRINGES * _STEPS_A_FRINGE
    offsets_nm, scale = (
        step_nm * np.arange(-side, side + 1),
        1 / (swing[:: 1 + len(swing) // _PIECE].std(axis=0) + 1e-12),
    )
    places = np.rint((opd_nm - opd_nm.min()) / step_nm).astype(int)
    grid_nm = opd_nm.min() + step_nm * (np.arange(places.max() + len(offsets_nm)) - side)
    blocks, path_nm = _blocks(opd_nm), np.zeros(len(opd_nm))
    choices = blocks[:: 1 + len(blocks) // _TEMPLATE_BLOCKS]
    for _ in range(_PASSES):
        tried = (
            template(swing[rows] * scale, opd_nm[rows] + path_nm[rows] + offset_nm)
            for rows in choices
            for offset_nm in offsets_nm[:: _STEPS_A_FRINGE // 2]
        )
        amplitudes = max(tried, key=lambda found: found[0])[1]
        expected = (amplitudes * carrier(grid_nm).conj()[:, None]).real.reshape(len(grid_nm), -1).T.astype(np.float32)
        scores = []
        for first in range(0, len(swing), _PIECE):
            piece = (swing[first : first + _PIECE] * scale).reshape(-1, len(expected))
            nats = piece @ expected - (expected**2).sum(axis=0) / 2
            nats = np.take_along_axis(nats, places[first : first + _PIECE, None] + np.arange(len(offsets_nm)), axis=1)
            scores.append(np.add.reduceat(nats, np.arange(0, len(nats), _FOLLOWING_BLOCK)))
        path_nm = np.repeat(offsets_nm[_likeliest_path(np.concatenate(scores))], _FOLLOWING_BLOCK)[: len(opd_nm)]
        choices = [slice(None, None, 1 + len(swing) // _TEMPLATE_STROKES)]
    return path_nm


def _likeliest_path(nats: Floats) -> list[int]:
    """Through [block, offset], for a random walk (Viterbi)."""
    moves, offsets = np.arange(-_STEPS_A_FRINGE // 2, _STEPS_A_FRINGE // 2 + 1), np.arange(nats.shape[1])
    origins, cost = (offsets[:, None] + moves).clip(0, offsets[-1]), (moves / _WANDER_STEPS) ** 2 / 2
    total, came_from = nats[0].astype(float), []
    for row in nats[1:]:
        options = total[origins] - cost
        came_from.append(origins[offsets, options.argmax(axis=1)])
        total = options.max(axis=1) + row
    path = [int(total.argmax())]
    for origin in reversed(came_from):
        path.append(int(origin[path[-1]]))
    return path[::-1]
