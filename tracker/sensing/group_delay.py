"""The matched filter over trial OPDs: where the fringe is, and which fringe it is."""

import cmath
import math

import numpy as np

from tracker.arrays import Complexes, Floats, Singles
from tracker.jit.compiler import kernel
from tracker.jit.linear import clamp
from tracker.jit.parts import Part
from tracker.optics.templates import FEATURE_CUT, MOST_VISIBILITY, Templates, for_star
from tracker.sensing.light import Light
from tracker.sensing.phasors import COSINE, FLUX, FLUX_FLUX, IMAG, REAL, SINE, Phasors

_CREST_HALF_FRINGES = 4  # to each side of an envelope's peak, which noise moves by a fringe or two
# Near ties between crests go to the one nearest that peak.
_CREST_PENALTY_NATS = 0.5  # for each fringe of distance
_CREST_PENALTY_SHARE = 0.005  # likewise, of the evidence: the model is not exact
_LEAST_MERIT_NATS = -10.0  # under that of any crest within reach
_SNAP_MARGIN_NATS = 3.0  # over a look's threshold, since one stroke has no second chance
_SNAP_SLACK = 4.0  # of power: what noise can add to that of full visibility
_LEAST_ENERGY = 1e-3  # of a template's, at a phase to which the bins are blind


class MatchedFilter(Part):
    templates: Templates
    threshold: float  # in nats, from the false-alarm rate
    features: Singles  # [feature × channel]: unit variance where there is no fringe
    explained: Floats  # [channel]: the features' summed squares, in e²
    unexplained: Floats  # likewise
    scale: float  # a template's expected multiple at full visibility
    scores: Complexes  # [trial]
    stamp: int  # counts inputs, so that each score is computed once
    stamps: Floats  # [trial]
    scratch: Floats  # [2, channel]
    # The bank is a point source's, and is shared. Any other star is put into the features, and has norms of its own.
    is_point: bool
    star: Singles  # [real and imaginary, feature × channel]
    energy: Floats  # these three as in `Templates`
    square: Complexes
    whitening: Floats

    def __init__(self, templates: Templates) -> None:
        (trials, _, features), channels = templates.bank.shape, len(templates.gain)
        self.templates, self.features = templates, np.zeros(features, np.float32)
        (self.explained, self.unexplained), self.scratch = np.zeros((2, channels)), np.zeros((2, channels))
        self.scores, self.stamps = np.zeros(trials, complex), np.zeros(trials)
        self.is_point, self.star = True, np.zeros((2, features), np.float32)
        self.energy, self.square = templates.energy.copy(), templates.square.copy()
        self.whitening = templates.whitening.copy()

    def match(self, visibility: Complexes) -> None:
        """A star with this visibility in each channel, over a point source's."""
        self.is_point, self.stamp = bool((visibility == 1).all()), self.stamp + 1
        own = self.templates if self.is_point else for_star(self.templates, visibility)
        self.energy[:], self.square[:], self.whitening[:] = own.energy, own.square, own.whitening
        self.star[:] = np.tile([visibility.real, visibility.imag], len(own.basis))


@kernel
def extract_features(matched: MatchedFilter, phasors: Phasors, light: Light) -> None:
    camera, templates, sums, explained = phasors.camera, matched.templates, matched.scratch[0], matched.explained
    count, bins, channels = templates.basis.shape
    level, profile, noise_scale = max(light.level, 0.0), light.profile, light.noise_scale
    excess, read_variance, usable, gain = camera.excess, camera.read_variance, phasors.trusted, templates.gain
    if phasors.masked:
        _fill_masked(phasors)
    explained.fill(0.0)
    for n in range(count):
        sums.fill(0.0)
        for i in range(bins):
            basis, electrons = templates.basis[n, i], phasors.electrons[i]
            for c in range(channels):
                sums[c] += basis[c] * electrons[c]
        features, exposure = matched.features[n * channels :], templates.basis_exposure[n]
        for c in range(channels):
            variance = noise_scale * (excess[c] * level * profile[c] * exposure[c] + read_variance[c])
            features[c] = usable[c] * sums[c] / math.sqrt(variance)
            explained[c] += sums[c] ** 2
    signal = norm = 0.0
    for c in range(channels):
        flux = level * profile[c] * usable[c]
        signal += gain[c] * flux * camera.visibility[c] / math.sqrt(noise_scale * (excess[c] * flux + read_variance[c]))
        norm += gain[c] * gain[c]
    matched.scale = signal / norm
    matched.stamp += 1


@kernel
def leftover(matched: MatchedFilter, phasors: Phasors, light: Light) -> tuple[float, float]:
    """χ² and its degrees of freedom, for the part of the counts that no flux or fringe could make.

    Each channel's part is left in `unexplained`.
    """
    camera, (count, bins, channels) = phasors.camera, matched.templates.basis.shape
    along, length, explained, level = matched.scratch[0], matched.scratch[1], matched.explained, max(light.level, 0.0)
    matched.scratch.fill(0.0)
    for i in range(bins):
        exposure, electrons = camera.exposure[i], phasors.electrons[i]
        for c in range(channels):
            along[c] += exposure[c] * electrons[c]
            length[c] += exposure[c] ** 2
        for c in range(channels):
            explained[c] -= electrons[c] ** 2 / (1 + FEATURE_CUT**2)
    chi_square = used = 0.0
    for c in range(channels):
        left = matched.unexplained[c] = -(1 + FEATURE_CUT**2) * explained[c] - along[c] ** 2 / length[c]
        variance = camera.excess[c] * level * light.profile[c] + camera.read_variance[c]
        chi_square += phasors.trusted[c] * left / variance
        used += phasors.trusted[c]
    return max(chi_square, 0.0), used * (bins - 1 - count)


@kernel
def _fill_masked(phasors: Phasors) -> None:
    """Stand the channel's own fit in for a sample with no weight, since templates have no gaps."""
    (bins, channels), fit, fringe = phasors.electrons.shape, phasors.fit, phasors.fringe
    for c in range(channels):
        for i in range(bins):
            if not phasors.covariance[FLUX_FLUX, c] > 0:
                phasors.electrons[i, c] *= phasors.valid[i, c]
            elif not phasors.valid[i, c]:
                fitted = fit[FLUX, c] + fit[REAL, c] * fringe[SINE, i, c] + fit[IMAG, c] * fringe[COSINE, i, c]
                phasors.electrons[i, c] = phasors.camera.exposure[i, c] * fitted


@kernel
def _score(matched: MatchedFilter, trial: int) -> complex:
    if matched.stamps[trial] != matched.stamp:
        features, bank = matched.features, matched.templates.bank
        real_part, imag_part = bank[trial, 0], bank[trial, 1]
        real = imag = np.float32(0)
        if matched.is_point:
            for n in range(len(features)):
                real += features[n] * real_part[n]
                imag += features[n] * imag_part[n]
        else:
            star_real, star_imag = matched.star[0], matched.star[1]
            for n in range(len(features)):
                real += features[n] * (star_real[n] * real_part[n] - star_imag[n] * imag_part[n])
                imag += features[n] * (star_real[n] * imag_part[n] + star_imag[n] * real_part[n])
        matched.scores[trial], matched.stamps[trial] = complex(real, imag), matched.stamp
    return complex(matched.scores[trial])


@kernel
def power(matched: MatchedFilter, trial: int) -> float:
    """Exponential with mean 1 in noise; a fringe of SNR s adds s²/2."""
    z, form = _score(matched, trial), matched.whitening[trial]
    return float(form[0] * z.real**2 + form[1] * z.imag**2 + form[2] * z.real * z.imag)


@kernel
def full_power(matched: MatchedFilter, trial: int) -> float:
    """What a fringe of full visibility there would add to the power."""
    return float(matched.scale**2 * matched.energy[trial] / 4)


@kernel
def central_snr_squared(matched: MatchedFilter) -> float:
    """Of a stroke at zero OPD and full visibility."""
    return 2 * full_power(matched, len(matched.scores) // 2)


@kernel
def credible(signal_power: float, full: float) -> float:
    """The part of a signal's power that a fringe could explain, given that visibility cannot pass 1."""
    if signal_power <= MOST_VISIBILITY**2 * full:
        return signal_power
    return 2 * MOST_VISIBILITY * math.sqrt(signal_power * full) - MOST_VISIBILITY**2 * full


@kernel
def _between(matched: MatchedFilter, opd_nm: float) -> tuple[complex, float, float]:
    """The score at any OPD by Catmull-Rom interpolation, and the lengths of its imaginary and real templates."""
    templates, last = matched.templates, len(matched.scores) - 1
    place = clamp(opd_nm / templates.step_nm + last / 2, 0.0, float(last))
    first = int(place)
    x = place - first
    weights = (-x * (1 - x) ** 2 / 2, 1 - x * x * (5 - 3 * x) / 2, x * (1 + x * (4 - 3 * x)) / 2, -x * x * (1 - x) / 2)
    z, square, energy = 0j, 0j, 0.0
    for n in range(len(weights)):
        trial = min(max(first + n - 1, 0), last)
        z += weights[n] * _score(matched, trial)
        square += weights[n] * matched.square[trial]
        energy += weights[n] * matched.energy[trial]
    carrier = cmath.rect(1.0, templates.carrier_k * opd_nm)
    uneven, least = (square * carrier * carrier).real, _LEAST_ENERGY * abs(energy)
    return z * carrier, math.sqrt(max(energy - uneven, least) / 2), math.sqrt(max(energy + uneven, least) / 2)


@kernel
def phasor_at(matched: MatchedFilter, opd_nm: float) -> tuple[complex, float]:
    """The fringe's phasor about this OPD, in units of its noise, and the length that full visibility would give.

    Its real part is the SNR of a fringe at exactly this OPD.
    """
    z, along, across = _between(matched, opd_nm)
    return complex(z.imag / along, z.real / across), matched.scale * along


@kernel
def best_crest(matched: MatchedFilter, trial: int) -> float:
    """The OPD that best explains the features, among the fringes around the envelope's peak at a trial."""
    templates, k = matched.templates, matched.templates.carrier_k
    best = near_nm = (trial - (len(matched.scores) - 1) / 2) * templates.step_nm
    best_merit = _LEAST_MERIT_NATS
    for half_fringes in range(-_CREST_HALF_FRINGES, _CREST_HALF_FRINGES + 1):
        opd_nm = near_nm + half_fringes * math.pi / k
        for _ in range(2):
            z = _between(matched, opd_nm)[0]
            opd_nm += math.atan2(z.real, z.imag) / k
        fringes = abs(opd_nm - near_nm) * k / (2 * math.pi)
        z, full_snr = phasor_at(matched, opd_nm)
        evidence = credible(max(z.real, 0.0) ** 2, full_snr**2) / 2
        merit = evidence - fringes * (_CREST_PENALTY_SHARE * evidence + _CREST_PENALTY_NATS)
        if abs(opd_nm) <= templates.reach_nm + 1 and merit > best_merit:
            best, best_merit = opd_nm, merit
    return best


@kernel
def find_in_one_stroke(matched: MatchedFilter) -> float:
    """The OPD of a bright fringe anywhere within the filter's reach, or NaN."""
    best, highest = 0, 0.0
    for trial in range(len(matched.scores)):
        merit = credible(power(matched, trial), _SNAP_SLACK + full_power(matched, trial))
        if merit * matched.templates.preference[trial] > highest:
            best, highest = trial, merit * matched.templates.preference[trial]
    return best_crest(matched, best) if highest > matched.threshold + _SNAP_MARGIN_NATS else math.nan
