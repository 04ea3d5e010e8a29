"""Following one fringe from stroke to stroke, and weighing it against its neighbours."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from tracker.arrays import Floats, Scalars
from tracker.jit.compiler import kernel
from tracker.optics.model import Camera
from tracker.optics.templates import RIVALS, Templates
from tracker.sensing.group_delay import Filter, best_crest, credible, power, strength, trial_nm
from tracker.sensing.light import Light
from tracker.sensing.phasors import Phasors, apply_tables, weigh

SURE = 20.0  # nats of evidence: wrong about once in 5e8
_LIKELY = 5.0  # enough to leave a fringe that was never proven
_MOST_A_STROKE = 4.0  # so that no single stroke proves or loses a lock


class LockState(Scalars):
    active: bool
    proven: bool
    strokes: int  # since the lock began
    contrast: float  # running: the filter's strength over that of full visibility
    floor: float  # a central fringe has at least this contrast
    presence: float  # evidence since the last jump that there is such a fringe
    absence: float  # CUSUM for its having gone
    # This stroke.
    predicted_nm: float
    predicted_variance: float
    measured: bool
    deferred: bool  # it is yet to be judged
    opd_nm: float
    sigma_nm: float
    brightness: float  # 0 where only a linear estimate is sound, 1 where the arctangent is
    jump_nm: float  # of a slip
    snr: float  # of the filter at the OPD
    full_snr: float
    visibility: float


class Lock(NamedTuple):
    s: LockState
    lead: Floats  # [rival]: evidence since the last jump that this fringe beats it
    challenge: Floats  # [rival]: CUSUM for its being the central one


def new_lock() -> Lock:
    return Lock(LockState.new(), np.zeros(RIVALS), np.zeros(RIVALS))


@kernel
def measure(camera: Camera, p: Phasors, light: Light, s: LockState, predicted_nm: float) -> None:
    """The OPD near a prediction: linear about it in faint light, an iterated arctangent in bright."""
    if abs(predicted_nm - p.s.reference_nm) * p.s.k > 0.3:
        weigh(camera, p, light, predicted_nm, p.s.visibility, p.s.masked > 0)
        apply_tables(p)
    z = complex(p.s.real, p.s.imag) * cmath.rect(1.0, -p.s.k * (predicted_nm - p.s.reference_nm))
    full, noise = (max(light.s.level, 1e-30) * p.s.amplitude + 1e-300, p.s.sigma * math.sqrt(light.s.noise_scale))
    amplitude = p.s.visibility * full
    snr = amplitude / noise
    bright = s.brightness = min(max((snr - 2.5) / 2.5, 0.0), 1.0)
    linear = min(max(z.imag / amplitude, -1 - 4 / snr), 1 + 4 / snr)
    s.opd_nm = predicted_nm + ((1 - bright) * linear + bright * cmath.phase(z)) / p.s.k
    length = (1 - bright) * z.real + bright * abs(z)
    for _ in range(5 if bright == 1 else 0):
        angle = abs(s.opd_nm - p.s.reference_nm) * p.s.k
        if angle * (0.01 + 0.03 * angle**2) * snr < 0.1:  # what stale tables cost, in standard errors
            break
        weigh(camera, p, light, s.opd_nm, p.s.visibility, p.s.masked > 0)
        apply_tables(p)
        s.opd_nm += math.atan2(p.s.imag, p.s.real) / p.s.k
        full, noise = (max(light.s.level, 1e-30) * p.s.amplitude + 1e-300, p.s.sigma * math.sqrt(light.s.noise_scale))
        length = math.hypot(p.s.real, p.s.imag)
    s.visibility = length / full
    clearly_changed = bright == 1 and abs(s.visibility - p.s.visibility) * full > 4 * noise
    s.sigma_nm = noise / (p.s.k * full * max(s.visibility if clearly_changed else p.s.visibility, 1e-6))
    s.measured = p.s.amplitude > 0


@kernel
def looks_ordinary(p: Phasors, s: LockState) -> bool:
    """Whether a stroke is so like the last ones that judging it can wait until its correction is out."""
    return s.brightness == 0 or (s.visibility > 0.75 * p.s.visibility and abs(s.opd_nm - s.predicted_nm) * p.s.k < 1)


@kernel
def judge(camera: Camera, t: Templates, f: Filter, p: Phasors, light: Light, lock: Lock) -> None:
    """Weigh a measured stroke against the neighbouring fringes, and move to one if the evidence favours it."""
    s = lock.s
    predicted_nm, predicted_variance = s.predicted_nm, s.predicted_variance
    centre = predicted_nm + s.brightness * (s.opd_nm - predicted_nm)
    s.snr, s.full_snr = strength(t, f, centre)
    expected = s.contrast * s.full_snr
    choice, margin, slipped = 0.0, 0.0, False
    for m in range(RIVALS):
        offset = t.rivals_nm[m]
        if offset == 0 or abs(centre + offset) > t.reach_nm + t.step_nm:
            lock.lead[m] = SURE
            continue
        rival = strength(t, f, centre + offset)[0]
        amplitude = max(expected, s.brightness * rival)
        gain = amplitude * (rival - s.snr)
        lock.lead[m] = max(lock.lead[m] + min(-gain, _MOST_A_STROKE), -SURE)
        gain -= 0.01 * amplitude**2  # the model is not exact, so near ties stay put
        lock.challenge[m] = max(lock.challenge[m] + gain, 0.0)
        # A fast disturbance can outrun the arctangent's range. That is no slip, only an unwrapping.
        prior = ((centre + offset - predicted_nm) ** 2 - (centre - predicted_nm) ** 2) / (2 * predicted_variance)
        unwraps = s.brightness > 0 and prior < SURE and gain > max(prior, 0.0)
        surplus = gain - prior if unwraps else lock.challenge[m] - (SURE if s.proven else _LIKELY)
        if surplus > margin and (s.brightness < 1 or rival > 0.5 * expected):
            choice, margin, slipped = offset, surplus, not unwraps
    if choice:
        measure(camera, p, light, s, centre + choice)
        s.snr, s.full_snr = strength(t, f, centre + choice)
        lock.challenge.fill(0.0)
        if slipped:
            s.jump_nm, s.presence, s.absence = choice, 0.0, 0.0
            lock.lead.fill(0.0)
    # A stroke that plainly lacks the fringe must not steer.
    if s.snr < 0.4 * expected and s.snr < expected - 4.5:
        s.measured = False


@kernel
def snap(camera: Camera, t: Templates, f: Filter, p: Phasors, light: Light, s: LockState) -> bool:
    """Find a fringe in this stroke alone, anywhere within the filter's reach."""
    best, highest = 0, 0.0
    for trial in range(len(t.energy)):
        value = credible(power(t, f, trial), 4 + f.s.scale**2 * t.energy[trial] / 4) * t.preference[trial]
        if value > highest:
            best, highest = trial, value
    if highest < f.s.threshold + 3:
        return False
    crest = best_crest(t, f, trial_nm(t, best))
    s.snr, s.full_snr = strength(t, f, crest)
    if s.snr < 5:
        return False
    p.s.visibility = min(s.snr / s.full_snr, 1.0)
    weigh(camera, p, light, crest, p.s.visibility, p.s.masked > 0)
    apply_tables(p)
    measure(camera, p, light, s, crest)
    return s.measured


@kernel
def weigh_evidence(p: Phasors, lock: Lock) -> None:
    """Update the running visibility, and the evidence that the fringe is there or gone."""
    s = lock.s
    s.strokes += 1
    expected = s.contrast * s.full_snr
    # Log-likelihood ratios between two amplitudes, for a statistic of unit variance.
    absence = 0.8 * expected * (0.5 * expected - s.snr) if s.full_snr > 0 else 0.1
    s.absence = max(s.absence + min(absence, _MOST_A_STROKE), 0.0)
    low = s.floor * s.full_snr
    high = max(expected, 1.2 * low)
    s.presence = max(s.presence + min((high - low) * (s.snr - (high + low) / 2), _MOST_A_STROKE), -SURE)
    if s.measured:
        gain = max(min(0.05, max(0.002 * expected**2, 0.002)), 1 / (s.strokes + 2 + 20 / expected**2))
        s.contrast = max(s.contrast + gain * (s.snr / s.full_snr - s.contrast), 0.3 / s.full_snr * gain, 1e-4)
        p.s.visibility = max(p.s.visibility + gain * (s.visibility - p.s.visibility), 0.3 * s.contrast)


@kernel
def is_proven(lock: Lock) -> bool:
    proven = lock.s.presence >= SURE
    for m in range(RIVALS):
        proven &= lock.lead[m] >= SURE
    return proven
