"""Learning the disturbance: a slow rate and an autoregressive model of its steps, from their spectrum less the noise's.

A Kalman filter needs the model of the path itself. A fit to the measurements would take their noise for motion.
"""

import math

import numpy as np

from tracker.arrays import Complexes, Floats
from tracker.jit.compiler import kernel
from tracker.jit.fourier import LENGTH, ROOTS, transform
from tracker.jit.linear import clamp, is_finite
from tracker.jit.parts import Part

ORDER = 96  # terms: enough to resolve a few vibration lines 6 Hz apart at 1 kHz
_MEMORY = 5000.0  # strokes: the spectrum's own noise then adds about 1% to the error
_FIRST_FIT, _LONGEST_WAIT = 192, 256  # strokes: enough to see the broad shape; and between later fits
_STROKES_A_TERM = 8  # with fewer, the fit itself would be the error
_DETECTION_SIGMAS = 4.0  # of the noise's own spectrum: it seldom goes so far at any of a thousand frequencies
_BAND = 16  # independent frequencies that are also judged together, for motion that is weak and broad
_BAND_SHARE = 0.2  # of the threshold, for their mean: it scatters less, and there are fewer bands than frequencies
# The motion that is assumed to lie under the threshold: this share of it, but at most that share of the prior's walk.
# The rate follows the rest of a slow walk, and passes less noise in doing so.
_HIDDEN_SHARE, _HIDDEN_WALK = 0.02, 0.2
RATE_MEMORY = LENGTH  # strokes: a rate that lasts this long lies within the spectrum's lowest frequency
_HANN_WIDTH = 1.5  # frequencies over which the window spreads a line's power
_SLOW_BAND = 4  # frequencies: they hold the motion that matters over a second, and their mean is good to a third
_ROUGH_NM, _ROUGH_STROKES = 200.0, 100  # a stroke, as in poor seeing; and for how many strokes that prior counts
_RIDGE = 1e-10  # of the steps' power: keeps a noise-free fit solvable


class Learner(Part):
    # The model.
    fits: int
    coefficients: Floats  # [lag - 1]
    drive: float  # the variance of what they leave unexplained
    autocovariance: Floats  # [lag]
    rate_variance: float  # of the motion that is too slow for so few terms to resolve
    # The last LENGTH strokes, in a ring.
    count: int
    stagger: int
    due: int  # the count at which the model is next fitted
    steps_nm: Floats
    noises: Floats  # the variance of each measurement
    # The running mean of their periodograms.
    spectrum: Floats  # [frequency], with the noise's taken off
    noise: float  # the variance that was taken off
    strokes: float  # for which that mean counts
    folded: int  # the count at its last periodogram
    scratch: Complexes  # [2, LENGTH]

    def __init__(self, stagger: int = 0, idle: bool = False) -> None:
        """Learners with different staggers fit in different strokes. An idle one never does, and holds no record."""
        order, length = (1, 0) if idle else (ORDER, LENGTH)
        self.coefficients, self.autocovariance = np.zeros(order), np.zeros(order + 1)
        self.stagger, self.due = stagger, _FIRST_FIT + stagger
        self.steps_nm, self.noises = np.zeros((2, length))
        self.spectrum, self.scratch = np.zeros(length // 2 + 1), np.zeros((2, length), complex)

    @property
    def walk_nm(self) -> float:
        """The step of a random walk that goes as far as the path does, over many strokes."""
        learned = max(float(self.spectrum[:_SLOW_BAND].sum()) / _SLOW_BAND, 0.0)
        return math.sqrt((self.folded * learned + _ROUGH_STROKES * _ROUGH_NM**2) / (self.folded + _ROUGH_STROKES))


@kernel
def forget(learner: Learner) -> None:
    learner.fits, learner.count, learner.folded, learner.due = 0, 0, 0, _FIRST_FIT + learner.stagger
    learner.noise = learner.strokes = 0.0
    learner.spectrum.fill(0.0)
    learner.autocovariance.fill(0.0)


@kernel
def record(learner: Learner, step_nm: float, noise: float, prior: float) -> None:
    """Take the step between two measurements, and the newer one's variance. `prior` is a step's assumed variance."""
    if len(learner.steps_nm) == 0 or not is_finite(step_nm + noise):
        return
    learner.steps_nm[learner.count % LENGTH], learner.noises[learner.count % LENGTH] = step_nm, noise
    learner.count += 1
    if learner.count >= learner.due:
        learner.due = learner.count + min(learner.count // _STROKES_A_TERM, _LONGEST_WAIT)
        _add_periodogram(learner)
        _fit(learner, prior)


@kernel
def _add_periodogram(learner: Learner) -> None:
    """Through a Hann window, since the lines stand far above what lies between them."""
    values, length = learner.scratch[0], min(learner.count, LENGTH)
    values.fill(0.0)
    power = noise = 0.0
    phase, turn = complex(math.cos(math.pi / length), math.sin(math.pi / length)), _turn(length)
    for n in range(length):
        place, window = (learner.count - length + n) % LENGTH, 1 - phase.real
        values[n], phase = window * learner.steps_nm[place], phase * turn
        power += window**2
        noise += window**2 * learner.noises[place]
    transform(values, learner.scratch[1])
    noise /= power
    fresh, learner.folded = learner.count - learner.folded, learner.count
    if noise < learner.noise / 2:  # the star has brightened, and the past would only hide what can now be seen
        learner.strokes *= noise / learner.noise
    learner.strokes = min(learner.strokes + fresh, _MEMORY) if learner.count > LENGTH else fresh
    gain = min(fresh / learner.strokes, 1.0)
    learner.noise += gain * (noise - learner.noise)
    for f in range(len(learner.spectrum)):
        excess = (values[f].real ** 2 + values[f].imag ** 2) / power - noise * _noise_shape(f, turn.real)
        learner.spectrum[f] += gain * (excess - learner.spectrum[f])


@kernel
def _turn(length: int) -> complex:
    return complex(math.cos(2 * math.pi / length), math.sin(2 * math.pi / length))


@kernel
def _noise_shape(frequency: int, turn_cosine: float) -> float:
    """The spectrum of the steps of white noise, which the window blurs."""
    return float(2 - 2 * (2 + turn_cosine) / 3 * ROOTS[frequency].real)


@kernel
def _fit(learner: Learner, prior: float) -> None:
    values = learner.scratch[0]
    _find_motion(learner, prior, values)
    transform(values, learner.scratch[1])
    for lag in range(len(learner.autocovariance)):
        learner.autocovariance[lag] = values[lag].real / LENGTH
    learner.autocovariance[0] *= 1 + _RIDGE
    order = min(len(learner.coefficients), learner.count // _STROKES_A_TERM)
    learner.drive = levinson(learner.autocovariance, learner.coefficients, order)
    learner.rate_variance = _slowest_power(learner) * _HANN_WIDTH / LENGTH
    learner.fits += 1


@kernel
def _slowest_power(learner: Learner) -> float:
    """The spectrum at its lowest frequency. As much as the noise has there may be motion that does not show."""
    return float(max(learner.spectrum[0], learner.noise * _noise_shape(0, _turn(min(learner.count, LENGTH)).real)))


@kernel
def _find_motion(learner: Learner, prior: float, motion: Complexes) -> None:
    """The part of the spectrum that stands clear of the noise, at one frequency or as the mean of a band."""
    spectrum, length = learner.spectrum, min(learner.count, LENGTH)
    # Windows that overlap count as two to a length, and a running mean counts for twice its memory once it is full.
    windows = 1 + 2 * clamp(learner.count - LENGTH, 0.0, 2 * learner.strokes) / LENGTH
    # The mean of only a few has a long tail, hence the second term.
    least, turn_cosine = _DETECTION_SIGMAS * learner.noise * (1 / math.sqrt(windows) + 2 / windows), _turn(length).real
    width = _BAND * LENGTH // length
    for first in range(0, len(spectrum), width):
        last, total = min(first + width, len(spectrum)), 0.0
        for f in range(first, last):
            total += min(spectrum[f] / (least * _noise_shape(f, turn_cosine)), 1.0)  # so that a line is not spread
        broad = _garrote(total / width, _BAND_SHARE)
        for f in range(first, last):
            threshold = least * _noise_shape(f, turn_cosine)
            hidden = max(broad * threshold, min(_HIDDEN_SHARE * threshold, _HIDDEN_WALK * prior))
            motion[f] = motion[-f] = max(_garrote(spectrum[f], threshold), hidden)


@kernel
def _garrote(value: float, threshold: float) -> float:
    """Breiman's shrinkage: nothing under the threshold, and next to no bias far above it."""
    return value - threshold**2 / value if value > threshold else 0.0


@kernel
def levinson(autocovariance: Floats, coefficients: Floats, order: int) -> float:
    """Solve the Yule-Walker equations (Durbin 1960). The model is stable. Returns the variance that it leaves."""
    coefficients.fill(0.0)
    variance = autocovariance[0]
    for m in range(order):
        unexplained = autocovariance[m + 1]
        for j in range(m):
            unexplained -= coefficients[j] * autocovariance[m - j]
        reflection = unexplained / variance
        if not abs(reflection) < 1:  # only rounding can do this
            break
        for j in range((m + 1) // 2):
            near, far = coefficients[j], coefficients[m - 1 - j]
            coefficients[j], coefficients[m - 1 - j] = near - reflection * far, far - reflection * near
        coefficients[m], variance = reflection, variance * (1 - reflection**2)
    return float(variance)
