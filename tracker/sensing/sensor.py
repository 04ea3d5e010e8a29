"""One baseline's sensor: counts and an expected OPD in, a likelihood of the OPD out. It knows nothing of setpoints."""

import math
from typing import Self

import numpy as np

from tracker.arrays import Complexes, Floats
from tracker.config.schema import Config
from tracker.estimation import presence as judging
from tracker.estimation.presence import Presence
from tracker.jit.compiler import kernel
from tracker.jit.parts import Part
from tracker.optics.model import Model
from tracker.sensing import measurement as measuring
from tracker.sensing.beams import Pair
from tracker.sensing.channels import Channels, note_noise, note_phases, review_channels
from tracker.sensing.cosmic_rays import BRIGHTEST, mask_hits
from tracker.sensing.freshness import Freshness, check_picture
from tracker.sensing.group_delay import (
    MatchedFilter,
    central_snr_squared,
    extract_features,
    find_in_one_stroke,
    leftover,
    phasor_at,
)
from tracker.sensing.light import (
    Light,
    decide_if_lit,
    follow_level,
    is_dim,
    is_glare,
    learn_noise,
    learn_profile,
    noise_ratio,
)
from tracker.sensing.look import Look, add_to_block, continue_look, show
from tracker.sensing.measurement import Measurement
from tracker.sensing.phasors import (
    FLUX,
    FLUX_FLUX,
    Phasors,
    apply_tables,
    load_counts,
    make_tables,
    refit,
)
from tracker.sensing.ripple import Ripple, add_spectrum, compare_spectra
from tracker.sensing.star import Star, add_phasors, turn_phasors

# What a sensor is asked to do.
WATCH, SEEK, VERIFY, TRACK = range(4)  # WATCH: the loop is open, so the fringe may be anywhere in any stroke

_SETTLING_STROKES = 8  # of light, before the running flux can judge a single sample
_COHERENT_STROKES = 8  # over which an unguided fringe stands still
_FAINTEST_SNR = 0.25  # that can be tracked without a guide. Any less, and an error of the bias would pass for light
_FAINTNESS_POWER = 1 / 3  # a block's gain is the root of its length, and a margin is kept
_HIT_SLACK = 0.2  # of the flux: how far the running visibility may be off, in steady light
_SURE_SIGMAS = 3.0  # enough where a wrong guess costs only time
_LEVEL_TOLERANCE = 0.15  # of the flux for which the tables are weighted
_CHANGED_SHARE = 0.1  # of its contrast: another fringe differs by more than this
_FOUND_SNR = 5.0  # of a fringe that is taken from one stroke: any fainter, and its crest is in doubt
_LEAST_SHARE = 0.3  # of the contrast: the tables' visibility, which divides, must not collapse
_OLDEST_TABLES = 16  # strokes: the running flux and visibility change little in that time
_TABLE_DRIFT_RAD = 0.2  # of the expected OPD from the tables, before they are made anew
_LEARNING_RAD = 0.6  # from the tables: further out, channels' phases differ too much to give their visibility
_LEARNING_NATS = 12.0  # that the fringe is there: a lock that is being lost must not learn to fit what is left
_NOISY_RATIO = 0.25  # of the modelled noise: less is a synthetic camera
_REVIEW_EVERY = 4  # strokes between reviews of the channels, whose χ² takes longer to change
_SHOW_EVERY, _SHOWN_ENOUGH = 24, 3  # strokes and blocks: telemetry's waterfall needs only a few


class Sensor(Part):
    duty: int
    light: Light
    phasors: Phasors
    matched: MatchedFilter
    look: Look
    measurement: Measurement
    presence: Presence
    freshness: Freshness
    channels: Channels
    ripple: Ripple
    star: Star
    pair: Pair
    strokes: int  # ever taken
    locked: bool  # it is told where to expect a fringe
    sees: bool  # this stroke is fresh, has light, and is no flash
    found: bool  # it showed a fringe away from the expected one, and the lock began anew there
    chi_square: float  # of this stroke's counts that no flux or fringe could make
    freedom: float  # its degrees of freedom; 0 with no light, or with a masked sample
    changes: int  # to the channels that are trusted, ever

    def __init__(self, model: Model) -> None:
        self.light, self.phasors = Light(model.camera), Phasors(model.camera)
        self.measurement, self.presence = Measurement(), Presence()
        self.matched, self.look = MatchedFilter(model.templates), Look(model.templates)
        self.freshness, self.channels = Freshness(*model.camera.exposure.shape), Channels(len(model.camera.k))
        self.ripple, self.star, self.pair = Ripple(len(model.camera.k)), Star(model), Pair(len(model.camera.k))

    def configure(self, config: Config, fed: bool) -> None:
        """`fed` says that something else holds the path."""
        coherence_strokes, resolved = config.feedforward.coherence_strokes * fed, config.is_resolved
        self.look.longest_block = max(coherence_strokes, _COHERENT_STROKES)
        self.light.faintest_snr = _FAINTEST_SNR * (_COHERENT_STROKES / self.look.longest_block) ** _FAINTNESS_POWER
        self.matched.threshold = math.log(len(self.matched.scores) / config.search.false_alarm)
        if resolved != self.star.resolved:
            self.forget_visibility()
            self.star.resolved = resolved

    def assign(self, duty: int) -> None:
        self.duty = duty
        if duty == TRACK:
            self.presence.accept()

    @property
    def lit(self) -> bool:
        return self.light.lit and not self.freshness.stale

    @property
    def full_snr(self) -> float:
        """Of a stroke at zero OPD and full visibility."""
        energy = self.matched.energy
        return self.matched.scale * math.sqrt(energy[len(energy) // 2] / 2)

    @property
    def is_saturated(self) -> bool:
        """In most of its samples."""
        return 2 * self.phasors.saturated > self.phasors.electrons.size

    @property
    def left_out(self) -> list[int]:
        return np.flatnonzero(self.phasors.camera.usable > self.phasors.trusted).tolist()

    def drop_lock(self) -> None:
        self.locked = False

    def forget_brightness(self) -> None:
        """Any light may be the star from now on, however bright the last one was."""
        self.light.at_lock = 0.0

    def forget_visibility(self) -> None:
        self.take_star(np.ones(len(self.star.visibility), complex), 0.0, 0.0, 0.0)
        self.star.forget()
        self.channels.phases = 0

    def forget_star(self) -> None:
        self.forget_brightness()
        self.forget_visibility()
        self.light.forget_colour()

    def take_star(self, visibility: Complexes, zero_nm: float, slide_nm: float, slide_sigma_nm: float) -> None:
        """Use a new fit, under which the OPDs grow by `zero_nm`. All that was learned against the last one follows."""
        star, phasors, turns = self.star, self.phasors, visibility / np.abs(visibility)
        contrast, change = star.contrast(phasors), phasors.turns / turns * np.exp(-1j * phasors.camera.k * zero_nm)
        star.take(visibility, change, slide_nm, slide_sigma_nm)
        star.zero_nm += zero_nm
        self.channels.steady[:] *= change
        phasors.relative_visibility[:] = phasors.camera.visibility * np.abs(visibility)
        ratio = max(star.contrast(phasors) / contrast, _LEAST_SHARE) if contrast > 0 else 1.0
        phasors.turns[:], phasors.visibility, phasors.stale = turns, phasors.visibility * ratio, True
        if star.resolved:
            self.matched.match(visibility)
            self.presence.contrast *= ratio

    def inherit(self, old: Self) -> bool:
        """Go on from a sensor with other optics. False, with nothing taken, if its camera has another shape."""
        if old.phasors.electrons.shape != self.phasors.electrons.shape:
            return False
        self.presence.copy_scalars(old.presence)
        self.copy_scalars(old)
        self.light.copy_scalars(old.light)
        self.light.forget_noise()
        self.phasors.visibility = old.phasors.visibility
        if np.array_equal(old.phasors.camera.usable, self.phasors.camera.usable):
            self.light.profile[:] = old.light.profile
        return True


@kernel
def read_counts(sensor: Sensor, counts: Floats, baseline: int, full_scale: float, odd: bool) -> None:
    sensor.strokes += 1
    load_counts(sensor.phasors, counts, baseline, full_scale, odd)
    check_picture(sensor.freshness, sensor.phasors.electrons, noise_ratio(sensor.light) > _NOISY_RATIO)


@kernel
def expect(sensor: Sensor, expected_nm: float, expected_variance: float) -> None:
    """Take note of where the fringe should be, and mask cosmic rays. With no lock, the expectation is ignored."""
    seen, phasors, light = sensor.measurement, sensor.phasors, sensor.light
    seen.expected_nm, seen.expected_variance = expected_nm if sensor.locked else 0.0, expected_variance
    if light.strokes >= _SETTLING_STROKES and not sensor.freshness.stale:
        steady = sensor.locked and sensor.duty == TRACK
        variance = phasors.k**2 * seen.expected_variance + sensor.presence.flicker * sensor.presence.fades
        slack = _HIT_SLACK + _SURE_SIGMAS * math.sqrt(variance) if steady else BRIGHTEST
        mask_hits(phasors, light, phasors.visibility if sensor.locked else 0.0, min(slack, BRIGHTEST))


@kernel
def measure(sensor: Sensor) -> None:
    """Fill in the measurement."""
    seen = sensor.measurement
    seen.likelihood.valid = seen.faded = sensor.found = sensor.sees = False
    if not sensor.freshness.stale:
        _fit_light(sensor)
    if not sensor.sees:
        sensor.presence.showing = 0.0
        return
    extract_features(sensor.matched, sensor.phasors, sensor.light)
    if sensor.locked:
        seen.contrast, seen.scatter = sensor.presence.contrast, judging.scatter(sensor.presence)
        seen.faded = judging.is_faded(sensor.presence)
        measuring.measure(seen, sensor.matched, sensor.phasors, sensor.light)
    usual = seen.contrast * seen.full_snr
    moved = sensor.duty == WATCH and abs(seen.snr - usual) > _CHANGED_SHARE * usual + _SURE_SIGMAS
    if (moved or not sensor.locked) and central_snr_squared(sensor.matched) > sensor.matched.threshold:
        _find_elsewhere(sensor)


@kernel
def _fit_light(sensor: Sensor) -> None:
    """Apply the tables, and follow the flux."""
    seen, phasors, light = sensor.measurement, sensor.phasors, sensor.light
    visibility = phasors.visibility if sensor.locked else 0.0
    if phasors.masked or phasors.stale:
        make_tables(phasors, light, seen.expected_nm, visibility, phasors.masked > 0)
    apply_tables(phasors)
    dim = False
    if phasors.amplitude > 0:
        follow_level(light, phasors.flux, phasors.flux_variance * light.noise_scale)
        change = abs(max(light.level, 0.0) - phasors.level)
        if change > _LEVEL_TOLERANCE * phasors.level + _SURE_SIGMAS * math.sqrt(light.variance):
            refit(phasors, light, seen.expected_nm, visibility)
            if sensor.strokes == 1:  # the first tables knew nothing of photon noise
                light.variance = max(light.variance, phasors.flux_variance)
        snr_per_level = phasors.amplitude / (phasors.sigma * math.sqrt(light.noise_scale))
        decide_if_lit(light, snr_per_level)
        dim = is_dim(light, snr_per_level)
    sensor.sees = light.lit and not dim and not (sensor.duty == TRACK and is_glare(light))


@kernel
def _find_elsewhere(sensor: Sensor) -> None:
    """A bright fringe is measured wherever it is. With the loop open, the lock follows it there."""
    seen, phasors, opd_nm = sensor.measurement, sensor.phasors, find_in_one_stroke(sensor.matched)
    if math.isnan(opd_nm):
        return
    z, full_snr = phasor_at(sensor.matched, opd_nm)
    if z.real < _FOUND_SNR:
        return
    seen.contrast, seen.scatter = z.real / full_snr, judging.scatter(sensor.presence)
    seen.expected_nm, seen.expected_variance, phasors.visibility = opd_nm, 0.0, min(seen.contrast, 1.0)
    refit(phasors, sensor.light, opd_nm, phasors.visibility)
    measuring.measure(seen, sensor.matched, phasors, sensor.light)
    sensor.found = seen.likelihood.valid and sensor.duty == WATCH
    if sensor.found:
        begin_lock(sensor, seen.contrast, 0.0)


@kernel
def begin_lock(sensor: Sensor, contrast: float, floor: float) -> None:
    judging.begin(sensor.presence, contrast, floor)
    sensor.locked, sensor.phasors.visibility = True, min(sensor.presence.contrast, 1.0)
    sensor.look.active, sensor.look.done, sensor.look.block = False, False, 0
    _forget_phasors(sensor)


@kernel
def change_fringe(sensor: Sensor, jump_nm: float) -> None:
    """The lock has jumped to another fringe.

    A point source's model can hop for ever between two humps of a resolved star. Such a hop changes only the belief, so
    until the star has been fitted its phasors go along, or it could never be learned.
    """
    star = sensor.star
    if star.resolved and sensor.duty == VERIFY and not (star.tentative or sensor.presence.proven):
        turn_phasors(star, sensor.phasors.camera.k, jump_nm)
        sensor.channels.phases = 0
    else:
        _forget_phasors(sensor)


@kernel
def _forget_phasors(sensor: Sensor) -> None:
    """Each channel has another phase there, so its running phasors begin again. What was fitted to them stays."""
    sensor.star.sums.fill(0.0)
    sensor.channels.phases, sensor.star.strokes, sensor.star.changed, sensor.star.sure = 0, 0, False, False


@kernel
def learn(sensor: Sensor, misplaced: bool) -> None:
    """Update the running flux, noise and star. A `misplaced` fringe is not the one that the array holds."""
    phasors, light, look = sensor.phasors, sensor.light, sensor.look
    sensor.chi_square = sensor.freedom = 0.0
    if sensor.sees and phasors.amplitude > 0:
        learn_profile(light, phasors.fit[FLUX], phasors.covariance[FLUX_FLUX], phasors.camera.share, phasors.trusted)
        chi_square, freedom = leftover(sensor.matched, phasors, light)
        if not phasors.masked:
            sensor.chi_square, sensor.freedom = chi_square, freedom
        if light.strokes > _SETTLING_STROKES:
            _learn_noise(sensor)
    if not (sensor.locked and sensor.sees):
        return
    _learn_fringe(sensor, misplaced)
    due = sensor.strokes % _SHOW_EVERY == 0 and look.shown_blocks < _SHOWN_ENOUGH
    if (look.block or due) and add_to_block(look, sensor.matched, sensor.presence.contrast):
        show(look, sensor.matched)
    if sensor.duty == TRACK:
        light.at_lock = light.usual


@kernel
def _learn_fringe(sensor: Sensor, misplaced: bool) -> None:
    seen, presence, phasors = sensor.measurement, sensor.presence, sensor.phasors
    # A faint stroke is seen about a prediction, whose error takes some of its strength.
    coherence = 1.0 if seen.bright else math.exp(-min(seen.expected_variance * phasors.k**2, 1.0) / 2)
    judging.weigh(presence, 0.0 if misplaced else seen.snr, coherence * seen.full_snr)
    judging.weigh_fade(presence, seen.raw_real, seen.full_snr)
    if misplaced or not seen.likelihood.valid:
        return
    if seen.bright:
        judging.learn_flicker(presence, seen.snr, seen.full_snr)
    gain = judging.learn_contrast(presence, seen.snr, coherence * seen.full_snr)
    visibility = phasors.visibility + gain * (seen.visibility / coherence - phasors.visibility)
    phasors.visibility = max(visibility, _LEAST_SHARE * presence.contrast)
    angle = (seen.likelihood.opd_nm - phasors.reference_nm) * phasors.k if seen.bright else 0.0
    if abs(angle) < _LEARNING_RAD and not measuring.may_be_astray(seen):
        note_phases(sensor.channels, phasors, sensor.light, phasors.reference_nm + angle / phasors.k)
        star, sure, verifying = sensor.star, presence.nats > _LEARNING_NATS, sensor.duty == VERIFY
        # A point source's model may hold no fringe of a resolved star for long enough to be sure of it.
        if (star.resolved and (sure or not star.sure)) if verifying else sure:
            star.sure |= sure
            add_phasors(star, phasors, sensor.light, seen.likelihood.centre_nm, presence.contrast * seen.full_snr)


@kernel
def _learn_noise(sensor: Sensor) -> None:
    phasors, light, (features, bins, _) = sensor.phasors, sensor.light, sensor.matched.templates.basis.shape
    if not phasors.masked:
        learn_noise(light, sensor.chi_square, sensor.freedom)
    note_noise(sensor.channels, phasors, light, sensor.matched.unexplained, bins - 1 - features)
    if sensor.strokes % _REVIEW_EVERY == 0 and review_channels(sensor.channels, phasors, light):
        phasors.stale, sensor.changes = True, sensor.changes + 1


@kernel
def take_look(sensor: Sensor) -> bool:
    """Add this stroke to the look, and say whether that is over."""
    look, phasors = sensor.look, sensor.phasors
    add_spectrum(sensor.ripple, phasors.fit[FLUX], phasors.covariance[FLUX_FLUX], look.strokes == 0)
    if continue_look(look, sensor.matched):
        visibility = look.visibility if look.found else 0.0
        compare_spectra(sensor.ripple, phasors.trusted, sensor.light.noise_scale, visibility)
    return look.done


@kernel
def has_light(sensor: Sensor) -> bool:
    return sensor.light.lit and not sensor.freshness.stale


@kernel
def prepare_tables(sensor: Sensor, expected_nm: float, afresh: bool) -> None:
    """For the next stroke, so that its answer need not wait for them."""
    phasors, locked = sensor.phasors, sensor.locked
    phasors.age += 1
    drifted = (
        abs(expected_nm - phasors.reference_nm) * phasors.k > _TABLE_DRIFT_RAD if locked else phasors.reference_nm != 0
    )
    if afresh or phasors.stale or drifted or phasors.age >= min(_OLDEST_TABLES, sensor.light.strokes):
        make_tables(phasors, sensor.light, expected_nm if locked else 0.0, phasors.visibility * locked, False)
