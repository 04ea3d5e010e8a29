"""Following one fringe from stroke to stroke, and weighing it against its neighbours."""

import cmath
import math

import numpy as np

from tracker.arrays import Floats
from tracker.jit.compiler import kernel
from tracker.jit.linear import TINY, clamp
from tracker.jit.parts import Part
from tracker.optics.templates import MOST_VISIBILITY, RIVALS
from tracker.sensing.group_delay import MatchedFilter, best_crest, credible, full_power, power, strength
from tracker.sensing.light import Light
from tracker.sensing.phasors import Phasors, refit

SURE_NATS = 20.0  # wrong about once in 5e8
_LIKELY_NATS = 5.0  # enough to leave a fringe that was never proven
_MOST_NATS_A_STROKE = 4.0  # so that no single stroke proves or loses a lock
_TIE_SHARE = 0.01  # of the signal's power: the model is not exact, so near ties between fringes stay put

# Under the first SNR a stroke's arctangent often wraps; over the second it never does.
_LINEAR_SNR, _ARCTANGENT_SNR = 2.5, 5.0
_PRIOR_VARIANCES = (0.01, 0.25)  # rad², of a prediction: any worse, and the lock is lost anyway
_CLEAR_SIGMAS = 4.0  # noise alone goes this far in one stroke of 16,000
_TABLE_REACH_RAD = 0.3  # from the prediction: beyond it the tables' weights are no longer the best
# Tables that stand an angle a from the OPD err by about a × (first + second × a²), on the broadest channels.
_TABLE_ERROR = (0.01, 0.03)
_TABLE_ERROR_SIGMAS = 0.1  # an error this small adds 1% to the variance
_TABLE_ROUNDS = 5  # each gains over a digit
_LEAST_VISIBILITY = 1e-6

_ORDINARY_SHARE, _ORDINARY_RAD = 0.75, 1.0  # a neighbouring fringe is weaker, or a leap to it larger, than this
_LACKING_SHARE, _LACKING_SIGMAS = 0.4, 4.5  # of the usual strength, and under it: both, for a stroke with no fringe
_SNAP_MARGIN_NATS = 3.0  # over a look's threshold, since one stroke has no second chance
_SNAP_SLACK = 4.0  # of power: what noise can add to that of full visibility

_GONE_SHARE = 0.1  # of its contrast: the fringe that counts as gone
_BLIND_NATS = 0.1  # of absence, for a stroke that could not be weighed
_FAINT_PATIENCE = 2.5  # a faint lock also loses its phase now and then, and mostly finds it again
_FIRST_SHARE = 0.7  # of the contrast that the look saw: a lock that holds its phase keeps this much
_REFERENCE_SHARE = 0.05  # of the contrast's gain, with which that first value follows it
_OVER_FLOOR = 1.2  # the least contrast that is weighed against the floor, as a multiple of it
_CONTRAST_GAIN, _CONTRAST_GAINS = 0.002, (1e-4, 0.05)  # a stroke, times SNR², which leaves 3% of noise; and its bounds
_STEADY_FLICKER = 0.002  # the variance of a contrast that has no fades, as a share of its square
_FLICKER_MEMORY, _FIRST_STROKES = 1000, 8  # strokes; and those of a lock in which its contrast settles
_LONGEST_FADE = 90  # strokes: a fringe that has really gone must be given up within a hundred
_FADED_SNR = 2.5  # a faded stroke with less has no phase
_CONTRAST_VARIANCE = 0.05  # of the contrast that a look gives, as a share of its square
_LEAST_CONTRAST = 1e-4
_LEAST_SHARE = 0.3  # of the filter's contrast: the phasor's visibility, which divides, must not collapse


class Measurement(Part):
    """What one stroke shows."""

    valid: bool
    opd_nm: float
    sigma_nm: float
    leaning: float  # a linear estimate stays where it was expected, as far as the fringe is not there
    jump_nm: float  # if the lock has slipped to another fringe


class Lock(Part):
    measurement: Measurement
    active: bool
    proven: bool  # then it takes more evidence to leave this fringe
    strokes: int  # since the lock began
    contrast: float  # running: the filter's strength over that of full visibility
    first_contrast: float
    flickers: int  # strokes in the flicker
    flicker: float  # its variance beyond the noise, as a share of its square
    fades: bool  # that variance is clear
    floor: float  # a central fringe has at least this contrast
    presence: float  # evidence since the last jump that there is such a fringe, in nats
    absence: float  # CUSUM for its having gone
    lead: Floats  # [rival]: evidence since the last jump that this fringe beats it
    challenge: Floats  # [rival]: CUSUM for its being the central one
    # This stroke.
    expected_nm: float
    expected_variance: float
    first_along: float  # the phasor about that expectation, from the tables as they stood, over its usual length
    first_across: float
    first_k: float
    brightness: float  # 0 where only a linear estimate is sound, 1 where the arctangent is
    snr: float  # of the filter at the OPD
    full_snr: float
    visibility: float

    def __init__(self) -> None:
        self.measurement = Measurement()
        self.lead, self.challenge = np.zeros((2, RIVALS))

    def doubt(self) -> None:
        """The fringe must be proven again."""
        self.presence = self.lead[:] = 0.0


@kernel
def begin(lock: Lock, phasors: Phasors, contrast: float, floor: float) -> None:
    lock.active, lock.strokes, lock.presence, lock.absence, lock.measurement.jump_nm = True, 0, 0.0, 0.0, 0.0
    lock.contrast, lock.floor = clamp(contrast, _LEAST_CONTRAST, MOST_VISIBILITY), floor
    lock.first_contrast = lock.contrast
    lock.lead.fill(0.0)
    lock.challenge.fill(0.0)
    phasors.visibility = min(lock.contrast, 1.0)


@kernel
def measure_near(lock: Lock, phasors: Phasors, light: Light, near_nm: float) -> None:
    """The OPD near a prediction: linear about it in faint light, an iterated arctangent in bright."""
    result, visibility = lock.measurement, phasors.visibility
    if abs(near_nm - phasors.reference_nm) * phasors.k > _TABLE_REACH_RAD:
        refit(phasors, light, near_nm, visibility)
    z = complex(phasors.real, phasors.imag) * cmath.rect(1.0, -phasors.k * (near_nm - phasors.reference_nm))
    full, noise = _full_length(phasors, light), phasors.sigma * math.sqrt(light.noise_scale)
    snr = visibility * full / noise
    bright = lock.brightness = clamp((snr - _LINEAR_SNR) / (_ARCTANGENT_SNR - _LINEAR_SNR), 0.0, 1.0)
    sine = clamp(z.imag / (visibility * full), -1 - _CLEAR_SIGMAS / snr, 1 + _CLEAR_SIGMAS / snr)
    if bright < 1:
        sine = _bend(sine, z.real / (visibility * full), snr**2, phasors.k**2 * lock.expected_variance)
    result.opd_nm = near_nm + ((1 - bright) * sine + bright * cmath.phase(z)) / phasors.k
    result.leaning = (1 - bright) * (1 - z.real / (visibility * full))
    length = (1 - bright) * z.real + bright * abs(z)
    for _ in range(_TABLE_ROUNDS if bright == 1 and length > _ARCTANGENT_SNR * noise else 0):
        angle = abs(result.opd_nm - phasors.reference_nm) * phasors.k
        if angle * (_TABLE_ERROR[0] + _TABLE_ERROR[1] * angle**2) * snr < _TABLE_ERROR_SIGMAS:
            break
        refit(phasors, light, result.opd_nm, visibility)
        result.opd_nm += math.atan2(phasors.imag, phasors.real) / phasors.k
        full, noise = _full_length(phasors, light), phasors.sigma * math.sqrt(light.noise_scale)
        length = math.hypot(phasors.real, phasors.imag)
    lock.visibility = length / full
    clearly_changed = bright == 1 and abs(lock.visibility - visibility) * full > _CLEAR_SIGMAS * noise
    result.sigma_nm = noise / (
        phasors.k * full * max(lock.visibility if clearly_changed else visibility, _LEAST_VISIBILITY)
    )
    result.valid = phasors.amplitude > 0


@kernel
def keep_first_phasor(lock: Lock, phasors: Phasors, light: Light) -> None:
    z = complex(phasors.real, phasors.imag) * cmath.rect(1.0, -phasors.k * (lock.expected_nm - phasors.reference_nm))
    usual = phasors.visibility * _full_length(phasors, light)
    lock.first_along, lock.first_across, lock.first_k = z.real / usual, z.imag / usual, phasors.k


@kernel
def phase_error_nm(lock: Lock, away_nm: float) -> float:
    """How far this stroke's phase lies from one that is `away_nm` beyond the expected."""
    k, bright = lock.first_k, lock.brightness
    z = complex(lock.first_along, lock.first_across) * cmath.rect(1.0, -k * away_nm)
    return ((1 - bright) * z.imag + bright * cmath.phase(z)) / k


@kernel
def _bend(sine: float, cosine: float, precision: float, surprise_variance: float) -> float:
    """The linear estimate that would move a Kalman filter as far as the exact posterior's mode does (von Mises).

    It counts for more when the phasor points away from the prediction, which wards off slips.
    """
    prior = 1 / clamp(surprise_variance - 1 / precision, *_PRIOR_VARIANCES)
    return math.atan2(precision * sine, prior + precision * cosine) * (prior + precision) / precision


@kernel
def _full_length(phasors: Phasors, light: Light) -> float:
    """Of the pooled phasor, at full visibility."""
    return max(light.level, TINY**0.1) * phasors.amplitude + TINY


@kernel
def looks_ordinary(lock: Lock, phasors: Phasors) -> bool:
    """Whether a stroke is so like the last ones that its rivals can wait until its correction is out."""
    surprise = abs(lock.measurement.opd_nm - lock.expected_nm) * phasors.k
    return lock.brightness == 0 or (lock.visibility > _ORDINARY_SHARE * phasors.visibility and surprise < _ORDINARY_RAD)


@kernel
def compare_with_rivals(lock: Lock, matched: MatchedFilter, phasors: Phasors, light: Light) -> None:
    """Weigh a measured stroke against the neighbouring fringes, and move to one if the evidence favours it."""
    templates, result = matched.templates, lock.measurement
    surprise_nm = lock.brightness * (result.opd_nm - lock.expected_nm)
    centre_nm = lock.expected_nm + surprise_nm
    lock.snr, lock.full_snr = strength(matched, centre_nm)
    usual = lock.contrast * lock.full_snr
    choice_nm, margin, slipped = 0.0, 0.0, False
    for n in range(RIVALS):
        offset_nm = templates.rivals_nm[n]
        if offset_nm == 0 or abs(centre_nm + offset_nm) > templates.reach_nm + templates.step_nm:
            lock.lead[n] = SURE_NATS
            continue
        rival = strength(matched, centre_nm + offset_nm)[0]
        # In a fade, noise weighed as the usual fringe would be would seem to be a slip.
        amplitude = max(min(usual, max(lock.snr, rival, 0.0) + _CLEAR_SIGMAS / 2), lock.brightness * rival)
        nats = amplitude * (rival - lock.snr)  # the log-likelihood ratio, for statistics of unit variance
        lock.lead[n] = max(lock.lead[n] + min(-nats, _MOST_NATS_A_STROKE), -SURE_NATS)
        nats -= _TIE_SHARE * amplitude**2
        lock.challenge[n] = max(lock.challenge[n] + nats, 0.0)
        # A fast disturbance can outrun the arctangent's range. That is no slip, only an unwrapping.
        prior = ((surprise_nm + offset_nm) ** 2 - surprise_nm**2) / (2 * lock.expected_variance)
        unwraps = lock.brightness > 0 and prior < SURE_NATS and nats > max(prior, 0.0)
        surplus = nats - prior if unwraps else lock.challenge[n] - (SURE_NATS if lock.proven else _LIKELY_NATS)
        if surplus > margin and (lock.brightness < 1 or rival > _least_snr(lock, usual)):
            choice_nm, margin, slipped = offset_nm, surplus, not unwraps
    if choice_nm:
        measure_near(lock, phasors, light, centre_nm + choice_nm)
        lock.snr, lock.full_snr = strength(matched, centre_nm + choice_nm)
        lock.challenge.fill(0.0)
        if slipped:
            result.jump_nm, lock.absence = choice_nm, 0.0
            lock.presence *= lock.proven  # one step from a proven fringe cannot reach a sidelobe
            lock.lead.fill(0.0)
    if lock.snr < min(_LACKING_SHARE * usual, usual - _LACKING_SIGMAS):
        result.valid = lock.fades and lock.brightness == 1 and lock.snr > _FADED_SNR


@kernel
def _least_snr(lock: Lock, usual: float) -> float:
    """Of a rival that is the true fringe."""
    return min(usual / 2, 2 * _ARCTANGENT_SNR) if lock.fades else usual / 2


@kernel
def find_in_one_stroke(lock: Lock, matched: MatchedFilter, phasors: Phasors, light: Light) -> bool:
    """Measure a bright fringe anywhere within the filter's reach."""
    best, highest = 0, 0.0
    for trial in range(len(matched.scores)):
        merit = credible(power(matched, trial), _SNAP_SLACK + full_power(matched, trial))
        if merit * matched.templates.preference[trial] > highest:
            best, highest = trial, merit * matched.templates.preference[trial]
    if highest < matched.threshold + _SNAP_MARGIN_NATS:
        return False
    crest_nm = best_crest(matched, best)
    lock.snr, lock.full_snr = strength(matched, crest_nm)
    if lock.snr < _ARCTANGENT_SNR:
        return False
    phasors.visibility = min(lock.snr / lock.full_snr, 1.0)
    refit(phasors, light, crest_nm, phasors.visibility)
    measure_near(lock, phasors, light, crest_nm)
    return lock.measurement.valid


@kernel
def weigh_evidence(lock: Lock, phasors: Phasors) -> None:
    """Update the running visibility, and the evidence that the fringe is there or gone."""
    lock.strokes += 1
    usual = lock.contrast * lock.full_snr
    gone = _nats_for(_GONE_SHARE * usual, (1 - _GONE_SHARE) * usual, lock.snr) if lock.full_snr > 0 else _BLIND_NATS
    # Light that is known to fade is given longer to come back.
    most = SURE_NATS / _LONGEST_FADE if lock.fades else _MOST_NATS_A_STROKE
    patience = _FAINT_PATIENCE if usual < _LINEAR_SNR else 1.0
    lock.absence = max(lock.absence + min(gone / patience, most), 0.0)
    floor = lock.floor * lock.full_snr
    there = _nats_for(
        max(usual, _OVER_FLOOR * floor, _FIRST_SHARE * lock.first_contrast * lock.full_snr), floor, lock.snr
    )
    lock.presence = clamp(
        lock.presence + (max(there, -most) if lock.fades else there), -SURE_NATS, SURE_NATS + _MOST_NATS_A_STROKE
    )
    if lock.measurement.valid and lock.snr > min(_LACKING_SHARE * usual, usual - _LACKING_SIGMAS):
        if lock.brightness == 1 and lock.strokes > _FIRST_STROKES:
            lock.flickers += 1
            excess = min(((lock.snr - usual) ** 2 - 1) / usual**2, _LACKING_SHARE**2)
            lock.flicker += (excess - lock.flicker) / min(lock.flickers, _FLICKER_MEMORY)
            noise = _CLEAR_SIGMAS * math.sqrt(2 / min(lock.flickers, _FLICKER_MEMORY)) / usual**2
            lock.fades = lock.flicker > _STEADY_FLICKER + noise
        slowest, fastest = _CONTRAST_GAINS
        early = 1 / (lock.strokes + 2 + 1 / (_CONTRAST_VARIANCE * usual**2))
        gain = max(clamp(_CONTRAST_GAIN * usual**2, slowest, fastest), early)
        least = max(_LEAST_SHARE * gain / lock.full_snr, _LEAST_CONTRAST)
        lock.contrast = max(lock.contrast + gain * (lock.snr / lock.full_snr - lock.contrast), least)
        visibility = phasors.visibility + gain * (lock.visibility - phasors.visibility)
        phasors.visibility = max(
            visibility,
            _LEAST_SHARE * lock.contrast,
            (1 - lock.brightness) * _FIRST_SHARE * min(lock.first_contrast, 1.0),
        )
        if lock.proven:
            lock.first_contrast += _REFERENCE_SHARE * gain * (lock.contrast - lock.first_contrast)


@kernel
def _nats_for(mean: float, other_mean: float, seen: float) -> float:
    """The log-likelihood ratio between two means, for a statistic of unit variance."""
    return min((mean - other_mean) * (seen - (mean + other_mean) / 2), _MOST_NATS_A_STROKE)


@kernel
def is_central(lock: Lock) -> bool:
    """Whether the fringe surely is there, and surely beats each of its neighbours."""
    sure = lock.presence >= SURE_NATS
    for n in range(RIVALS):
        sure &= lock.lead[n] >= SURE_NATS
    return sure
