"""Reading a probe: whether the fringe answers the line, how late, and whether the metrology agrees."""

import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from tracker.acquisition.identify import best_skew, pure_delay, shares
from tracker.arrays import Floats
from tracker.control.line import Line
from tracker.control.probe import BEFORE, NOW, ONE, OPD, READING, Probe

_SURE_SIGMAS = 6.5  # over all lags and all readings of one probe, chance gets here once in 1e8
_CLEAR_SIGMAS = 3.5  # for choices that a later probe can undo
_SKEW_SIGMAS = 5.0  # the best of some thirty shifts, by a variance that is itself rough
_LEAST_ROWS = 20  # for the variance to be known
_LEAST_UNEXPLAINED = 0.15  # of the power: few rows cannot show less
_HASTY_ROWS, _HASTY_GAIN = 64, 0.6  # an early verdict must also find the gain of an ordinary line
_PATIENT_ROWS = 200  # for which anything unexpected is looked into
_DOUBLE_ROWS = 600  # and a gain that looks like 2, since such a mirror spoils every result
_LEAKING_GAIN = 0.35  # of the metrology's: more than pickup can show through the lock, and under a mirror's half
_LEAKING_SHARE = 1 / (2 - _LEAKING_GAIN)  # of a response, in its peak: a line that slow has more in the next stroke
_BACKWARD_GAIN = 0.7  # a lock on pickup leaks up to the loop's gain, 0.5, with that sign
_WANDERING_RAD = 1.6  # a stroke, beyond its noise: a random phase has 1.8
_THOROUGH_ROWS = 100  # a longer probe was asked for, or was slow to show the line: its response may be why
_SHAPING_ROWS = 200  # in which a bright fringe shows a line's response to a few hundredths of a step
_OTHER_SHARE = 0.1  # of a step: a response that differs by more is news
_GHOST_LAGS = 3  # over which a line may spread its step
_WRONG_GAIN = 0.25  # between the OPD and the metrology: real faults are factors of two
_FAINT_RAD = 0.45  # a stroke: a lock with more noise loses its phase now and then
_NOISY_RATIO = 2.0  # metrology with this much of the OPD's unexplained power only adds noise


class Verdict(Enum):
    ANSWERS = auto()
    BACKWARD = auto()
    IGNORES = auto()
    STUCK = auto()  # the metrology does not answer either


class Echo(NamedTuple):
    """How one signal follows the dither."""

    rows: int
    gains: Floats  # [lag - 1], with the signal's own memory removed, which leaves the first ones as they are
    sigma: float  # of a gain, if the signal ignores the dither or follows at one lag only
    spread: float  # of the gains at other lags
    noise_nm: float  # what the peak leaves unexplained
    memory: float  # the share of the signal that was taken to last into the next stroke
    earlier: Floats = np.zeros(0)  # the gains of the signal one stroke before, of which that share was taken off

    @property
    def lag(self) -> int:
        return int(self.gains.argmax()) + 1

    @property
    def peak(self) -> float:
        return float(self.gains.max())

    @property
    def follows(self) -> bool:
        """The memory's removal leaves a ghost of the other sign, which comes later."""
        before = self.gains[: self.lag - 1][-_GHOST_LAGS:]
        return bool(
            self.peak > _SURE_SIGMAS * self.sigma and min(before.min(initial=0.0), before.sum()) > -self.peak / 2
        )

    @property
    def opposes(self) -> bool:
        return self._replace(gains=-self.gains).follows

    def opposes_by(self, lag: int) -> bool:
        """What comes after the line's own step may be a ghost, or the loop taking that step out again."""
        return self._replace(gains=self.gains[:lag]).opposes

    def mirrors(self, other: "Echo") -> bool:
        """In a few rows the dither's own correlation gives both signals a negative gain, which is no reversal."""
        lowest = int(self.gains[: other.lag].argmin())
        return self.opposes_by(other.lag) and bool(other.gains[lowest] > self.gains[lowest] / 2)

    @property
    def response(self) -> Floats:
        """Before the peak, at it and after it, with the memory put back."""
        before, peak, after = np.pad(self.gains, 1)[self.lag - 1 : self.lag + 2]
        peak += self.memory * before
        return np.maximum([before, peak, after + self.memory * peak], 0.0)

    @property
    def leaks(self) -> bool:
        """A slow line goes on moving after its small first step, where pickup that leaks through the lock stops."""
        return bool(_LEAKING_SHARE * self.response.sum() <= self.response[1] < _LEAKING_GAIN)

    def with_memory(self, memory: float) -> Floats:
        """The gains with that memory removed instead, so that two echoes can be compared."""
        return self.gains + (self.memory - memory) * self.earlier

    def prefers_to(self, lag: int) -> bool:
        """Whether the peak clearly beats that lag."""
        other = self.gains[lag - 1] if 1 <= lag <= len(self.gains) else 0.0
        return bool(self.peak - other > _CLEAR_SIGMAS * math.hypot(self.sigma, self.spread))


class Finding(NamedTuple):
    verdict: Verdict
    delay_strokes: int = 0
    skew: int = 0
    useless: bool = False  # the metrology
    news: bool = False  # one of those three differs from what the line assumed
    retimed: bool = False  # the delay or the skew does
    late: int = 0  # the skew, or with no metrology the delay that has been added since the first probe
    shares: Floats = pure_delay(1)  # of a step, in each stroke
    gain: float | None = None  # of the OPD over the metrology or the setpoints: 1 if it agrees, and None if unclear


def is_faint(line: Line) -> bool:
    return line.sigma_nm > _FAINT_RAD * line.radian_nm


def echo(probe: Probe, signal: int) -> Echo | None:
    moments, rows = probe.moments[signal], probe.moments[signal, ONE, ONE]
    if rows < _LEAST_ROWS:
        return None
    means = moments[ONE] / rows
    covariance = moments / rows - np.outer(means, means)
    memory = min(max(covariance[NOW, BEFORE] / max(covariance[BEFORE, BEFORE], 1e-12), 0.0), 1.0)
    whitener = np.array([1.0, -memory, memory * means[BEFORE] - means[NOW]])
    power = max(float(whitener @ moments @ whitener) / rows, 1e-12)
    gains = whitener @ probe.correlations[signal] / (rows * probe.amplitude_nm)
    peak_and_ghost = np.convolve(gains**2, np.ones(_GHOST_LAGS + 1)).max() * probe.amplitude_nm**2
    unexplained = max(power - peak_and_ghost, _LEAST_UNEXPLAINED * power)
    sigma, spread = (math.sqrt(part / rows) / probe.amplitude_nm for part in (unexplained, power))
    earlier = (probe.correlations[signal, BEFORE] - means[BEFORE] * probe.correlations[signal, ONE]) / (
        rows * probe.amplitude_nm
    )
    return Echo(int(rows), gains, sigma, spread, math.sqrt(unexplained), memory, earlier)


def read_probe(line: Line, least_gain: float, first_delay: int) -> Finding | None:
    """None while it is too early to say. A fringe ignores the line if its gain is surely under `least_gain`."""
    opd, reading = echo(line.probe, OPD), echo(line.probe, READING)
    if opd is None:
        return None
    moves = reading is not None and reading.follows
    if reading and moves:
        least_gain *= min(reading.peak, 1.0)  # a slow line makes little of each step
    enough = least_gain / 2
    if reading and moves and not is_faint(line):
        least_gain = enough = _LEAKING_GAIN * min(reading.peak, 1.0)
    if opd.follows and opd.leaks and not moves:
        return Finding(Verdict.IGNORES)
    if opd.follows and opd.peak > (enough if opd.rows > _HASTY_ROWS else _HASTY_GAIN):
        return _timing(line, opd, reading, first_delay)
    flat = reading is not None and not reading.gains.any() and not line.metrology.useless
    silent = opd.peak < _CLEAR_SIGMAS * opd.sigma or opd.rows > _SHAPING_ROWS + _PATIENT_ROWS
    if flat and silent and not is_faint(line) and opd.rows > (_HASTY_ROWS if line.stuck else _PATIENT_ROWS):
        return Finding(Verdict.STUCK)  # and afresh, so that these rows do not hide the line's return
    wandering_nm = math.hypot(_WANDERING_RAD * line.radian_nm, _CLEAR_SIGMAS * line.sigma_nm)
    if opd.rows > _PATIENT_ROWS and opd.noise_nm > wandering_nm:
        return Finding(Verdict.IGNORES)
    backward = -opd.gains.min() / (min(reading.peak, 1.0) if reading and moves else 1.0)
    lowest = int(opd.gains.argmin())
    swings_back = reading and moves and reading.gains[lowest] < opd.gains[lowest] / 2  # as a line that rings does
    # In a few rows, a sound line's step can be lost in the vibration while its ghost stands out.
    opposes = opd.opposes if opd.rows > _HASTY_ROWS else opd.opposes_by(_assumed_lag(line, opd))
    if backward > _BACKWARD_GAIN and opposes and not swings_back:
        return Finding(Verdict.BACKWARD)
    doubt = _CLEAR_SIGMAS * opd.sigma
    if backward + doubt < _BACKWARD_GAIN and (opd.peak + doubt < least_gain or opd.opposes):
        return Finding(Verdict.STUCK if reading and not moves else Verdict.IGNORES)
    return None


def _assumed_shares(line: Line) -> Floats:
    return -np.diff(line.response.lag, prepend=1.0)


def _assumed_lag(line: Line, opd: Echo) -> int:
    """The echo of a spread response peaks with its largest share or its sharpest rise, by how much memory it has."""
    return 1 + max(int(_assumed_shares(line).argmax()), line.response.onset, key=lambda tap: opd.gains[tap])


def _timing(line: Line, opd: Echo, reading: Echo | None, first_delay: int) -> Finding | None:
    metrology, assumed = line.metrology, _assumed_lag(line, opd)
    skew, useless, gain, step = metrology.skew, False, max(opd.peak, 1.0), 1.0
    if reading and _is_useless(reading, opd, line):
        useless = True
    elif reading:
        alike = [each.with_memory(max(opd.memory, reading.memory)) for each in (opd, reading)]
        best, sigmas = best_skew(alike[0], alike[1], skew)
        differs = sigmas > _SKEW_SIGMAS
        if not (reading.follows if differs else reading.peak > _CLEAR_SIGMAS * reading.sigma):
            return None
        if best != skew and not differs and opd.rows < _PATIENT_ROWS:
            return None
        skew = best if differs else skew
        useless, gain = skew < 0, 1.0
        if reading.follows:
            step = alike[1].max()
            gain = alike[0].max() / step
    gain = 1.0 if is_faint(line) else gain  # the OPD's scale is then that of a running visibility
    gain_sigma = opd.spread / min(step, 1.0)  # a slow line makes a small step, and the noise is divided by it too
    wrong_gain = abs(gain - 1) > _WRONG_GAIN + _CLEAR_SIGMAS * gain_sigma
    odd_gain, odd_lag = (
        abs(gain - 1) > 2 * _WRONG_GAIN and not wrong_gain,
        opd.lag != assumed and not opd.prefers_to(assumed),
    )
    # With no metrology, no later check would find a mirror whose move counts twice.
    may_be_double = not (reading or wrong_gain or is_faint(line)) and gain + _CLEAR_SIGMAS * gain_sigma > 2
    patience = _DOUBLE_ROWS if odd_gain and may_be_double else _PATIENT_ROWS
    if (odd_gain or odd_lag or may_be_double) and opd.rows < patience:
        return None
    right_gain = abs(gain - 1) < _WRONG_GAIN and opd.rows >= _PATIENT_ROWS
    skew = 0 if useless else skew
    blind = useless or not reading  # nothing else will then correct the delay, so the likeliest one is taken
    other_lag = opd.lag != assumed if blind else opd.prefers_to(assumed)
    found = pure_delay(opd.lag) if other_lag else _assumed_shares(line)
    doubted = other_lag or useless != metrology.useless or not first_delay or opd.rows >= _THOROUGH_ROWS
    if blind and doubted and not is_faint(line):
        found = shares(line.probe, opd.lag)
        if np.count_nonzero(found) > 1 and opd.rows < _SHAPING_ROWS:
            return None
    reshaped = np.abs(found - _assumed_shares(line)).max() > _OTHER_SHARE
    retimed = other_lag or skew != metrology.skew
    news = retimed or reshaped or useless != metrology.useless
    late = skew if reading else (opd.lag - first_delay) * (first_delay > 0 and opd.prefers_to(first_delay))
    known_gain = gain if wrong_gain else 1.0 if right_gain or news else None
    return Finding(Verdict.ANSWERS, opd.lag, skew, useless, news, retimed, late, found, known_gain)


def _is_useless(reading: Echo, opd: Echo, line: Line) -> bool:
    still = reading.peak + _CLEAR_SIGMAS * reading.sigma < opd.peak / 2
    # What the dither leaves unexplained is mostly the line following a vibration, which the setpoints do explain.
    noise_nm = min(reading.noise_nm, line.metrology.error.noise_nm)
    return still or reading.mirrors(opd) or noise_nm > _NOISY_RATIO * max(opd.noise_nm, line.probe.amplitude_nm)
