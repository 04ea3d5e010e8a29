"""Fitting an autoregressive model to the disturbance's steps, a little in each stroke."""

import numpy as np

from tracker.arrays import Floats
from tracker.jit.compiler import kernel
from tracker.jit.linear import TINY, back_substitute, cholesky_row, copy, dot, is_finite
from tracker.jit.parts import Part

ORDER = 96  # terms: enough to resolve a few vibration lines 6 Hz apart at 1 kHz
_MEMORY = 5000.0  # strokes: fitting noise then adds about 1% to the error
_HURRIED_MEMORY = 300.0  # while the disturbance has changed
_CHANGED = 1.6  # recent errors over the fit's own, in variance: six standard errors
_RECENT_MEMORY = 200  # strokes
_LEAST_HURRIED_WEIGHT = 600.0  # rows: with fewer, the fit itself would be the error
_LEAST_WEIGHT = 1.5 * ORDER  # rows before the first fit
_BATCH = 4  # rows added at once: a pass over the covariance costs more than its arithmetic
_RIDGE = 1e-9  # of the steps' power: keeps a noise-free covariance invertible
_LEAST_NOISE = 1e-12  # nm², likewise for one of zeros
_NEIGHBOURS = 6  # lags to each side that share in deciding whether a lag is noise
_SHRINKAGE = 1.2  # times the noise's expected power: a little over, since most lags hold none
_MOST_GAIN = 200.0  # the coefficients' summed size: beyond it the fit is numerical debris


class Learner(Part):
    coefficients: Floats
    fits: int
    variance: float  # of what the last fit left unexplained
    recent: float  # of the errors made lately
    row: Floats  # [ORDER past steps, newest first; then the step that followed]
    waiting: int  # rows in `pending`
    pending: Floats  # [_BATCH, ORDER + 1]
    pending_weight: Floats  # [_BATCH]
    pending_keep: float  # how far the covariance has faded since they began
    covariance: Floats
    weight: float  # of all its rows
    weight_squared: float
    factor: Floats
    progress: int  # rows of the current fit that are factored

    def __init__(self) -> None:
        self.coefficients, self.row = np.zeros(ORDER), np.zeros(ORDER + 1)
        self.pending, self.pending_weight = np.zeros((_BATCH, ORDER + 1)), np.zeros(_BATCH)
        self.covariance, self.factor = np.zeros((2, ORDER + 1, ORDER + 1))


@kernel
def forget(learner: Learner) -> None:
    learner.covariance.fill(0.0)
    learner.weight, learner.weight_squared, learner.waiting, learner.progress, learner.fits = 0.0, 0.0, 0, 0, 0


@kernel
def add_row(learner: Learner, weight: float, error_nm: float) -> None:
    """Learn from `learner.row`. While errors are well above the fit's own, the past fades faster."""
    learner.recent += (error_nm**2 - learner.recent) / _RECENT_MEMORY
    changed = learner.fits > 0 and learner.recent > _CHANGED * learner.variance
    keep = 1 - 1 / (_HURRIED_MEMORY if changed and learner.weight > _LEAST_HURRIED_WEIGHT else _MEMORY)
    learner.pending_keep = keep * (learner.pending_keep if learner.waiting else 1.0)
    for n in range(learner.waiting):
        learner.pending_weight[n] *= keep
    copy(learner.row, learner.pending[learner.waiting])
    learner.pending_weight[learner.waiting] = weight
    learner.waiting = (learner.waiting + 1) % _BATCH
    if learner.waiting == 0:
        _add_pending(learner)


@kernel
def _add_pending(learner: Learner) -> None:
    rows, weights, keep = learner.pending, learner.pending_weight, learner.pending_keep
    a, b, c, d = rows[0], rows[1], rows[2], rows[3]
    for i in range(ORDER + 1):
        line = learner.covariance[i]
        by_a, by_b, by_c, by_d = weights[0] * a[i], weights[1] * b[i], weights[2] * c[i], weights[3] * d[i]
        for j in range(i + 1):
            line[j] = keep * line[j] + by_a * a[j] + by_b * b[j] + by_c * c[j] + by_d * d[j]
    learner.weight = keep * learner.weight + weights[0] + weights[1] + weights[2] + weights[3]
    learner.weight_squared = keep**2 * learner.weight_squared + dot(weights, weights)


@kernel
def continue_fit(learner: Learner, caution: float) -> None:
    """One row of a Cholesky factorisation, and after the last one new coefficients.

    `caution` treats the data as noisier by that share of the steps' power, which lowers the gain.
    """
    factor = learner.factor
    if learner.progress == 0:
        if learner.weight < _LEAST_WEIGHT:
            return
        # White noise on positions gives their steps a covariance of 2 at lag 0, and -1 at lag 1.
        noise = (_RIDGE + caution) * learner.covariance[0, 0] + _LEAST_NOISE
        for i in range(ORDER + 1):
            copy(learner.covariance[i], factor[i, : i + 1])
            factor[i, i] += 2 * noise
            factor[i, (i - 1) % ORDER] -= noise * (i > 0)
        factor[ORDER, ORDER - 1] += noise  # the target's neighbour in time is the newest step
        factor[ORDER, 0] -= noise
    cholesky_row(factor, learner.progress)
    learner.progress += 1
    if learner.progress > ORDER:
        _conclude(learner)
        learner.progress = 0


@kernel
def _conclude(learner: Learner) -> None:
    parts, spread = learner.factor[ORDER], learner.weight_squared / learner.weight
    variance = parts[ORDER] ** 2 / max(learner.weight - ORDER * spread, 1.0)
    # Each part is what one more lag explains. Shrinking those that stand no higher than noise
    # picks the order: a few lags for drift, all of them for lines.
    shrink = learner.row
    for j in range(ORDER):
        near = parts[max(j - _NEIGHBOURS, 0) : min(j + _NEIGHBOURS + 1, ORDER)]
        shrink[j] = max(1 - _SHRINKAGE * variance * spread * len(near) / (dot(near, near) + TINY), 0.0)
    for j in range(ORDER):
        parts[j] *= shrink[j]
    back_substitute(learner.factor)
    size = 0.0
    for j in range(ORDER):
        size += abs(parts[j])
    if is_finite(size) and size < _MOST_GAIN:
        copy(parts, learner.coefficients)
        learner.variance = variance
        learner.fits += 1
