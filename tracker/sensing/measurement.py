"""One stroke's likelihood of the OPD, on the fringes around the expected one.

The matched filter says how well each fringe fits. The coefficient tables give the phase of the middle one.
"""

import cmath
import math

from tracker.estimation.likelihood import BLANK, OUTLIER, Likelihood, crest_nm, length, peak_nats
from tracker.jit.compiler import kernel
from tracker.jit.linear import TINY, clamp
from tracker.jit.parts import Part
from tracker.optics.templates import CENTRE, FRINGES
from tracker.sensing.group_delay import MatchedFilter, phasor_at
from tracker.sensing.light import Light
from tracker.sensing.phasors import Phasors, refit

_BRIGHT_SNR = 4.0  # a stroke's arctangent then wraps less than once in 10,000 strokes
_NOISE_SIGMAS = 4.0  # that noise may add to a stroke's length, or to its sine
_TABLE_REACH_RAD = 0.3  # from the prediction: beyond it the tables' weights are no longer the best
# Tables that stand an angle a from the OPD err by about a × (first + second × a²), on the broadest channels.
_TABLE_ERROR = (0.01, 0.03)
_TABLE_ERROR_SIGMAS = 0.1  # an error this small adds 1% to the variance
_TABLE_ROUNDS = 5  # each gains over a digit
_SIDELOBE = 0.2  # of the usual strength, rms: what a fringe that is out of reach leaves in a blank stroke
_VAGUE_RAD = 1.0  # an expectation's sigma. Beyond it, the next fringe's side begins within 3 σ
_CLEAR_NATS = 4.6  # that a stroke needs to count in a fade: noise has it less than once in a hundred
_MODEL_ERROR = 0.01  # of the signal's power: another fringe must fit better by this, since no model is exact


class Measurement(Part):
    likelihood: Likelihood
    # Given before each stroke.
    contrast: float  # that the fringe should have
    scatter: float  # the variance of that, over its square
    faded: bool  # the last strokes have not shown it
    expected_nm: float
    expected_variance: float
    # Results.
    bright: bool  # the middle fringe is centred on its own crest. Otherwise all is linear about the expectation
    visibility: float  # that the tables see there
    snr: float  # and the strength that the matched filter sees
    full_snr: float  # that full visibility would give it
    raw_real: float  # the phasor about the expectation, from the tables as they stood, over its usual length
    raw_imag: float
    raw_k: float

    def __init__(self) -> None:
        self.likelihood = Likelihood()


@kernel
def measure(seen: Measurement, matched: MatchedFilter, phasors: Phasors, light: Light) -> None:
    """The stroke's own likeliest fringe is put in the middle, so that the published OPD is right even at a step."""
    likelihood = seen.likelihood
    raw = _phasor(phasors, seen.expected_nm) / (phasors.visibility * _full_length(phasors, light))
    seen.raw_real, seen.raw_imag, seen.raw_k = raw.real, raw.imag, phasors.k
    near_nm = seen.expected_nm
    for _ in range(2):
        _find_phase(seen, phasors, light, near_nm)
        _weigh_fringes(seen, matched)
        best, nats = _likeliest(seen)
        if best == CENTRE or not nats > math.log(BLANK):
            break
        near_nm = crest_nm(likelihood, best)
    likelihood.valid = phasors.amplitude > 0 and nats > (_CLEAR_NATS if seen.faded else math.log(BLANK))


@kernel
def _find_phase(seen: Measurement, phasors: Phasors, light: Light, near_nm: float) -> None:
    likelihood = seen.likelihood
    if abs(near_nm - phasors.reference_nm) * phasors.k > _TABLE_REACH_RAD:
        refit(phasors, light, near_nm, phasors.visibility)
    z = _phasor(phasors, near_nm)
    usual, noise = phasors.visibility * _full_length(phasors, light), _noise(phasors, light)
    seen.bright = max(usual, length(z) - _NOISE_SIGMAS * noise) > _BRIGHT_SNR * noise
    if seen.bright:
        near_nm = _iterate_arctangent(phasors, light, near_nm + cmath.phase(z) / phasors.k)
        z = complex(math.hypot(phasors.real, phasors.imag), 0.0)
    full, noise = _full_length(phasors, light), _noise(phasors, light)
    strength = _strength(length(z) / noise, phasors.visibility * full / noise, seen.scatter)
    most_sine = 1 + _NOISE_SIGMAS / strength
    likelihood.centre_nm, likelihood.k, likelihood.phasors[CENTRE] = near_nm, phasors.k, strength * z / noise
    likelihood.opd_nm = near_nm + clamp(z.imag / (noise * strength), -most_sine, most_sine) / phasors.k
    likelihood.sigma_nm, seen.visibility = 1 / (strength * phasors.k), z.real / full


@kernel
def _iterate_arctangent(phasors: Phasors, light: Light, opd_nm: float) -> float:
    """Make the tables anew at the OPD, for as long as their error would show above the noise."""
    for _ in range(_TABLE_ROUNDS):
        angle = abs(opd_nm - phasors.reference_nm) * phasors.k
        snr = length(complex(phasors.real, phasors.imag)) / _noise(phasors, light)
        if snr < _BRIGHT_SNR or angle * (_TABLE_ERROR[0] + _TABLE_ERROR[1] * angle**2) * snr < _TABLE_ERROR_SIGMAS:
            break
        refit(phasors, light, opd_nm, phasors.visibility)
        opd_nm += math.atan2(phasors.imag, phasors.real) / phasors.k
    return opd_nm


@kernel
def _weigh_fringes(seen: Measurement, matched: MatchedFilter) -> None:
    likelihood, templates, tables = seen.likelihood, matched.templates, seen.likelihood.phasors[CENTRE]
    middle, seen.full_snr = phasor_at(matched, likelihood.centre_nm)
    seen.snr, usual = length(middle) if seen.bright else middle.real, seen.contrast * seen.full_snr
    blank = _blank_nats(length(middle), usual)
    for m in range(FRINGES):
        opd_nm, z = likelihood.centre_nm + 2 * math.pi * (m - CENTRE) / likelihood.k, 0j
        if m == CENTRE:
            z = middle
        elif templates.rivals[m] and abs(opd_nm) <= templates.reach_nm + templates.step_nm:
            z = phasor_at(matched, opd_nm)[0]
        strength = _strength(length(z), usual, seen.scatter)
        peak = _fringe_nats(length(z), usual, seen.scatter) - blank - (0.0 if m == CENTRE else _MODEL_ERROR * usual**2)
        likelihood.nats[m], likelihood.phasors[m] = peak - strength * length(z), strength * z
    # The tables' phasor is the more exact. It takes over the shape, and leaves the value at the centre as it is.
    fitted = likelihood.phasors[CENTRE]
    likelihood.nats[CENTRE] += (length(fitted) if seen.bright else fitted.real) - tables.real
    likelihood.phasors[CENTRE] = tables


@kernel
def _strength(snr: float, usual: float, scatter: float) -> float:
    """The fringe's likeliest true SNR: the usual one in faint light, and this stroke's own in bright."""
    variance = scatter * usual**2
    return (usual + variance * snr) / (1 + variance)


@kernel
def _fringe_nats(snr: float, usual: float, scatter: float) -> float:
    """The log-likelihood at a crest, over that of noise alone. A fringe that is too strong is no less likely."""
    variance = scatter * usual**2
    misfit = (snr - usual) ** 2 / (1 + variance)
    return (snr**2 - (misfit if snr < usual else misfit / (1 + variance)) - math.log1p(variance)) / 2


@kernel
def _blank_nats(snr: float, usual: float) -> float:
    """The same for a sidelobe of any phase."""
    variance = (_SIDELOBE * usual) ** 2 / 2
    return snr**2 / 2 * variance / (1 + variance) - math.log1p(variance)


@kernel
def _likeliest(seen: Measurement) -> tuple[int, float]:
    """The best crest and its log-likelihood, less the surprise of its place, which is at most an outlier's.

    A faint crest is no Gaussian. Its tail is therefore left out, and it must beat the likelihood at the expectation
    itself. Otherwise noise would often move the middle, and the strength that is seen there would be too high.
    """
    likelihood, best = seen.likelihood, CENTRE
    highest = -math.inf if seen.bright else likelihood.nats[CENTRE] + likelihood.phasors[CENTRE].real
    width_nm = likelihood.sigma_nm if seen.bright else 1 / (_BRIGHT_SNR * likelihood.k)
    variance = seen.expected_variance + width_nm**2
    anywhere = math.log(OUTLIER * min(likelihood.k * math.sqrt(variance / (2 * math.pi)), 1.0) / FRINGES)
    for m in range(FRINGES):
        if peak_nats(likelihood, m) > max(highest, peak_nats(likelihood, CENTRE) + anywhere):
            prior = max(-((crest_nm(likelihood, m) - seen.expected_nm) ** 2) / (2 * variance), anywhere)
            if peak_nats(likelihood, m) + prior > highest:
                best, highest = m, peak_nats(likelihood, m) + prior
    return best, highest


@kernel
def may_be_astray(seen: Measurement) -> bool:
    """A stroke may pick another fringe in a fade, at a step, or after the filter has coasted across a gap."""
    likelihood = seen.likelihood
    vague = seen.expected_variance * likelihood.k**2 > _VAGUE_RAD**2
    return likelihood.valid and (vague or abs(likelihood.opd_nm - seen.expected_nm) * likelihood.k > math.pi)


@kernel
def raw_error_nm(seen: Measurement, away_nm: float) -> float:
    """How far this stroke's phase lies from one that is `away_nm` beyond the expected."""
    z = complex(seen.raw_real, seen.raw_imag) * cmath.rect(1.0, -seen.raw_k * away_nm)
    return (cmath.phase(z) if seen.bright else z.imag) / seen.raw_k


@kernel
def _phasor(phasors: Phasors, about_nm: float) -> complex:
    return complex(phasors.real, phasors.imag) * cmath.rect(1.0, -phasors.k * (about_nm - phasors.reference_nm))


@kernel
def _full_length(phasors: Phasors, light: Light) -> float:
    """Of the pooled phasor, at full visibility."""
    return max(light.level, TINY**0.1) * phasors.amplitude + TINY


@kernel
def _noise(phasors: Phasors, light: Light) -> float:
    return phasors.sigma * math.sqrt(light.noise_scale)
