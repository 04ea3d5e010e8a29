"""Fitting an autoregressive model to the disturbance's steps, a little in each stroke."""

import math
from typing import NamedTuple

import numpy as np

from tracker.arrays import Floats, Scalars
from tracker.jit.compiler import kernel
from tracker.jit.linear import back_substitute, cholesky_row, copy, dot

ORDER = 96
_MEMORY = 5000.0  # strokes
_HURRIED_MEMORY = 300.0
_BATCH = 4  # rows added at once: a pass over the covariance costs more than its arithmetic


class LearnerState(Scalars):
    weight: float  # of all rows in the covariance
    weight_squared: float
    waiting: int  # rows in `pending`
    pending_keep: float  # how far the covariance has faded since they began
    progress: int  # rows of the current fit that are factored
    fits: int
    variance: float  # of what the last fit left unexplained
    recent: float  # of the errors made lately


class Learner(NamedTuple):
    s: LearnerState
    row: Floats  # [ORDER past steps, newest first; then the step that followed]
    pending: Floats  # [_BATCH, ORDER + 1]
    pending_weight: Floats  # [_BATCH]
    covariance: Floats
    factor: Floats
    coefficients: Floats


def new_learner() -> Learner:
    return Learner(
        LearnerState.new(),
        np.zeros(ORDER + 1),
        np.zeros((_BATCH, ORDER + 1)),
        np.zeros(_BATCH),
        np.zeros((ORDER + 1, ORDER + 1)),
        np.zeros((ORDER + 1, ORDER + 1)),
        np.zeros(ORDER),
    )


@kernel
def forget(learner: Learner) -> None:
    s = learner.s
    learner.covariance.fill(0.0)
    s.weight, s.weight_squared, s.waiting, s.progress, s.fits = 0.0, 0.0, 0, 0, 0


@kernel
def add_row(learner: Learner, weight: float, error_nm: float) -> None:
    """Learn from `learner.row`. While errors are well above the fit's own, the past fades faster."""
    s = learner.s
    s.recent += (error_nm**2 - s.recent) / 200
    keep = 1 - 1 / (_HURRIED_MEMORY if s.fits and s.recent > 1.6 * s.variance and s.weight > 600 else _MEMORY)
    s.pending_keep = keep * (s.pending_keep if s.waiting else 1.0)
    for n in range(s.waiting):
        learner.pending_weight[n] *= keep
    copy(learner.row, learner.pending[s.waiting])
    learner.pending_weight[s.waiting] = weight
    s.waiting = (s.waiting + 1) % _BATCH
    if s.waiting == 0:
        _add_pending(learner)


@kernel
def _add_pending(learner: Learner) -> None:
    s, rows, w = learner.s, learner.pending, learner.pending_weight
    a, b, c, d, keep = rows[0], rows[1], rows[2], rows[3], s.pending_keep
    for i in range(ORDER + 1):
        line, wa, wb, wc, wd = learner.covariance[i], w[0] * a[i], w[1] * b[i], w[2] * c[i], w[3] * d[i]
        for j in range(i + 1):
            line[j] = keep * line[j] + wa * a[j] + wb * b[j] + wc * c[j] + wd * d[j]
    s.weight = keep * s.weight + w[0] + w[1] + w[2] + w[3]
    s.weight_squared = keep**2 * s.weight_squared + dot(w, w)


@kernel
def continue_fit(learner: Learner, caution: float) -> None:
    """One row of a Cholesky factorisation, and after the last one new coefficients.

    `caution` treats the data as noisier by that share of the steps' power, which lowers the gain.
    """
    s, factor = learner.s, learner.factor
    if s.progress == 0:
        if s.weight < 1.5 * ORDER:
            return
        noise = (1e-9 + caution) * learner.covariance[0, 0] + 1e-12
        for i in range(ORDER + 1):
            copy(learner.covariance[i], factor[i, : i + 1])
            factor[i, i] += 2 * noise
            factor[i, (i - 1) % ORDER] -= noise * (i > 0)
        factor[ORDER, ORDER - 1] += noise  # the target's neighbour in time is the newest step
        factor[ORDER, 0] -= noise
    cholesky_row(factor, s.progress)
    s.progress += 1
    if s.progress > ORDER:
        _conclude(learner)
        s.progress = 0


@kernel
def _conclude(learner: Learner) -> None:
    s, parts = learner.s, learner.factor[ORDER]
    spread = s.weight_squared / s.weight
    variance = parts[ORDER] ** 2 / max(s.weight - ORDER * spread, 1.0)
    # Each part is what one more lag explains. Shrinking those that stand no higher than noise
    # picks the order: a few lags for drift, all of them for lines.
    shrink = learner.row
    for j in range(ORDER):
        first, last = max(j - 6, 0), min(j + 7, ORDER)
        power = 1e-300
        for n in range(first, last):
            power += parts[n] ** 2
        shrink[j] = max(1 - 1.2 * variance * spread * (last - first) / power, 0.0)
    for j in range(ORDER):
        parts[j] *= shrink[j]
    back_substitute(learner.factor)
    size = 0.0
    for j in range(ORDER):
        size += abs(parts[j])
    if math.isfinite(size) and size < 200:
        copy(parts, learner.coefficients)
        s.variance = variance
        s.fits += 1
