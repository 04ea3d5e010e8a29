"""One baseline's sensor: counts and an expected OPD in, a measurement out. It knows nothing of setpoints."""

import math
from typing import Self

import numpy as np

from tracker.arrays import Floats
from tracker.jit.compiler import kernel
from tracker.jit.parts import Part
from tracker.optics.model import Model
from tracker.sensing import lock as locking
from tracker.sensing.channels import Channels, note_noise, note_phases, review_channels
from tracker.sensing.cosmic_rays import BRIGHTEST, mask_hits
from tracker.sensing.freshness import Freshness, check_picture
from tracker.sensing.group_delay import MatchedFilter, central_snr_squared, extract_features, leftover
from tracker.sensing.light import Light, decide_if_lit, follow_level, is_glare, learn_noise, learn_profile, noise_ratio
from tracker.sensing.lock import Lock
from tracker.sensing.look import Look, add_to_block, show
from tracker.sensing.phasors import (
    FLUX,
    FLUX_FLUX,
    Phasors,
    apply_tables,
    learn_visibility,
    load_counts,
    make_tables,
    refit,
)

# What a sensor is asked to do.
WATCH, SEEK, VERIFY, TRACK = range(4)  # WATCH: the loop is open, so the fringe may be anywhere in any stroke

_SETTLING_STROKES = 8  # of light, before the running flux can judge a single sample
_COHERENT_STROKES = 8  # over which an unguided fringe stands still
_FAINTEST_SNR = 0.25  # that can be tracked without a guide. Any less, and an error of the bias would pass for light
_FAINTNESS_POWER = 1 / 3  # a block's gain is the root of its length, and a margin is kept
_HIT_SLACK = 0.2  # of the flux: how far the running visibility may be off
_SURE_SIGMAS = 3.0  # enough where a wrong guess costs only time
_LEVEL_TOLERANCE = 0.15  # of the flux for which the tables are weighted
_FADED_SHARE = 0.9  # of its contrast: a neighbouring fringe is weaker than this
_OLDEST_TABLES = 16  # strokes: the running flux and visibility change little in that time
_TABLE_DRIFT_RAD = 0.2  # of the expected OPD from the tables, before they are made anew
_LEARNING_RAD = 0.6  # from the tables: further out, channels' phases differ too much to give their visibility
_LEARNING_EVERY = 4  # strokes: visibilities change slowly, and this loop does not vectorise
_NOISY_RATIO = 0.25  # of the modelled noise: less is a synthetic camera
_REVIEW_EVERY = 4  # strokes between reviews of the channels, whose χ² takes longer to change
_SHOW_EVERY, _SHOWN_ENOUGH = 24, 3  # strokes and blocks: telemetry's waterfall needs only a few


class Sensor(Part):
    duty: int
    light: Light
    phasors: Phasors
    matched: MatchedFilter
    look: Look
    lock: Lock
    freshness: Freshness
    channels: Channels
    strokes: int  # ever taken
    sees: bool  # this stroke is fresh, has light, and is no flash
    unranked: bool  # it has yet to be compared with its rivals
    found: bool  # it showed a fringe away from the expected one, and the lock began anew there
    changes: int  # to the channels that are trusted, ever

    def __init__(self, model: Model) -> None:
        self.light, self.phasors, self.lock = Light(model.camera), Phasors(model.camera), Lock()
        self.matched, self.look = MatchedFilter(model.templates), Look(model.templates)
        self.freshness, self.channels = Freshness(*model.camera.exposure.shape), Channels(len(model.camera.k))

    def configure(self, false_alarm: float, coherence_strokes: int) -> None:
        """`coherence_strokes` is 0 unless something else holds the path."""
        self.look.longest_block = max(coherence_strokes, _COHERENT_STROKES)
        self.light.faintest_snr = _FAINTEST_SNR * (_COHERENT_STROKES / self.look.longest_block) ** _FAINTNESS_POWER
        self.matched.threshold = math.log(len(self.matched.scores) / false_alarm)

    def assign(self, duty: int) -> None:
        self.duty, self.lock.proven = duty, duty != VERIFY

    @property
    def lit(self) -> bool:
        return self.light.lit and not self.freshness.stale

    @property
    def full_snr(self) -> float:
        """Of a stroke at zero OPD and full visibility."""
        energy = self.matched.templates.energy
        return self.matched.scale * math.sqrt(energy[len(energy) // 2] / 2)

    @property
    def left_out(self) -> list[int]:
        return np.flatnonzero(self.phasors.camera.usable > self.phasors.trusted).tolist()

    def drop_lock(self) -> None:
        self.lock.active = False

    def forget_star(self) -> None:
        """Any light may be the star from now on, however bright the last one was."""
        self.light.at_lock = 0.0

    def inherit(self, old: Self) -> bool:
        """Go on from a sensor with other optics. False, with nothing taken, if its camera has another shape."""
        if old.phasors.electrons.shape != self.phasors.electrons.shape:
            return False
        self.lock.restore(old.lock.save())
        self.copy_scalars(old)
        self.light.copy_scalars(old.light)
        self.light.forget_noise()
        self.phasors.visibility = old.phasors.visibility
        if old.look.active:
            self.look.start(old.look.least_visibility)
        if np.array_equal(old.phasors.camera.usable, self.phasors.camera.usable):
            self.light.profile[:] = old.light.profile
        return True


@kernel
def read_counts(sensor: Sensor, counts: Floats, baseline: int, full_scale: float, odd: bool) -> None:
    sensor.strokes += 1
    load_counts(sensor.phasors, counts, baseline, full_scale, odd)
    check_picture(sensor.freshness, sensor.phasors.electrons, noise_ratio(sensor.light) > _NOISY_RATIO)


@kernel
def measure(sensor: Sensor, expected_nm: float, expected_variance: float) -> None:
    """Fill in `lock.measurement`. With no lock, the expectation is ignored."""
    lock, phasors, result = sensor.lock, sensor.phasors, sensor.lock.measurement
    result.valid, result.jump_nm, lock.snr, lock.full_snr = False, 0.0, 0.0, 0.0
    lock.expected_nm, lock.expected_variance = expected_nm if lock.active else 0.0, expected_variance
    sensor.unranked = sensor.found = False
    sensor.sees = False
    if not sensor.freshness.stale:
        _fit_light(sensor)
    if not sensor.sees:
        return
    if lock.active:
        locking.keep_first_phasor(lock, phasors, sensor.light)
        locking.measure_near(lock, phasors, sensor.light, expected_nm)
        sensor.unranked = sensor.duty == TRACK and result.valid and locking.looks_ordinary(lock, phasors)
    if not sensor.unranked:
        _rank(sensor)
        _find_elsewhere(sensor)


@kernel
def _fit_light(sensor: Sensor) -> None:
    """Mask cosmic rays, apply the tables, and follow the flux."""
    lock, phasors, light = sensor.lock, sensor.phasors, sensor.light
    visibility = phasors.visibility if lock.active else 0.0
    if light.strokes >= _SETTLING_STROKES:
        steady = lock.active and sensor.duty == TRACK
        slack = _HIT_SLACK + _SURE_SIGMAS * phasors.k * math.sqrt(lock.expected_variance) if steady else BRIGHTEST
        mask_hits(phasors, light, visibility, min(slack, BRIGHTEST))
    if phasors.masked or phasors.stale:
        make_tables(phasors, light, lock.expected_nm, visibility, phasors.masked > 0)
    apply_tables(phasors)
    if phasors.amplitude > 0:
        follow_level(light, phasors.flux, phasors.flux_variance * light.noise_scale)
        change = abs(max(light.level, 0.0) - phasors.level)
        if change > _LEVEL_TOLERANCE * phasors.level + _SURE_SIGMAS * math.sqrt(light.variance):
            refit(phasors, light, lock.expected_nm, visibility)
            if sensor.strokes == 1:  # the first tables knew nothing of photon noise
                light.variance = max(light.variance, phasors.flux_variance)
        decide_if_lit(light, phasors.amplitude / (phasors.sigma * math.sqrt(light.noise_scale)))
    sensor.sees = light.lit and not (sensor.duty == TRACK and is_glare(light))


@kernel
def _rank(sensor: Sensor) -> None:
    extract_features(sensor.matched, sensor.phasors, sensor.light)
    if sensor.lock.measurement.valid:
        locking.compare_with_rivals(sensor.lock, sensor.matched, sensor.phasors, sensor.light)


@kernel
def _find_elsewhere(sensor: Sensor) -> None:
    """A bright fringe is measured wherever it is. With the loop open, the lock follows it there."""
    lock, watching = sensor.lock, sensor.duty == WATCH
    faded = watching and lock.snr < _FADED_SHARE * lock.contrast * lock.full_snr - _SURE_SIGMAS
    if (faded or not lock.active) and central_snr_squared(sensor.matched) > sensor.matched.threshold:
        sensor.found = locking.find_in_one_stroke(lock, sensor.matched, sensor.phasors, sensor.light) and watching
    if sensor.found:
        begin_lock(sensor, lock.snr / lock.full_snr, 0.0)


@kernel
def begin_lock(sensor: Sensor, contrast: float, floor: float) -> None:
    locking.begin(sensor.lock, sensor.phasors, contrast, floor)
    sensor.look.active, sensor.look.block = False, 0


@kernel
def finish_measuring(sensor: Sensor) -> float:
    """Once the correction is out, compare with any rivals that had to wait. Returns how far that moved the OPD."""
    published_nm = sensor.lock.measurement.opd_nm
    if not sensor.unranked:
        return 0.0
    _rank(sensor)
    return sensor.lock.measurement.opd_nm - published_nm


@kernel
def learn(sensor: Sensor) -> None:
    """Update the running flux, noise, visibility and evidence."""
    lock, phasors, light, look = sensor.lock, sensor.phasors, sensor.light, sensor.look
    if sensor.sees and phasors.amplitude > 0:
        learn_profile(light, phasors.fit[FLUX], phasors.covariance[FLUX_FLUX], phasors.camera.share, phasors.trusted)
        if light.strokes > _SETTLING_STROKES:
            _learn_noise(sensor)
    if not (lock.active and has_light(sensor)):
        return
    locking.weigh_evidence(lock, phasors)
    due = sensor.strokes % _SHOW_EVERY == 0 and look.shown_blocks < _SHOWN_ENOUGH
    if (look.block or due) and add_to_block(look, sensor.matched, lock.contrast):
        show(look, sensor.matched)
    angle = lock.brightness * (lock.measurement.opd_nm - phasors.reference_nm) * phasors.k
    if lock.measurement.valid and abs(angle) < _LEARNING_RAD:
        note_phases(sensor.channels, phasors, light, phasors.reference_nm + angle / phasors.k)
        if sensor.duty != VERIFY and sensor.strokes % _LEARNING_EVERY == 0:
            learn_visibility(phasors, light, math.cos(angle), lock.strokes // _LEARNING_EVERY)
    if sensor.duty == TRACK:
        light.at_lock = light.usual


@kernel
def _learn_noise(sensor: Sensor) -> None:
    phasors, light, (features, bins, _) = sensor.phasors, sensor.light, sensor.matched.templates.basis.shape
    chi_square, freedom = leftover(sensor.matched, phasors, light)
    if not phasors.masked:
        learn_noise(light, chi_square, freedom)
    note_noise(sensor.channels, phasors, light, sensor.matched.unexplained, bins - 1 - features)
    if sensor.strokes % _REVIEW_EVERY == 0 and review_channels(sensor.channels, phasors, light):
        phasors.stale, sensor.changes = True, sensor.changes + 1


@kernel
def has_light(sensor: Sensor) -> bool:
    return sensor.light.lit and not sensor.freshness.stale


@kernel
def prepare_tables(sensor: Sensor, expected_nm: float, afresh: bool) -> None:
    """For the next stroke, so that its answer need not wait for them."""
    phasors, locked = sensor.phasors, sensor.lock.active
    phasors.age += 1
    drifted = (
        abs(expected_nm - phasors.reference_nm) * phasors.k > _TABLE_DRIFT_RAD if locked else phasors.reference_nm != 0
    )
    if afresh or phasors.stale or drifted or phasors.age >= min(_OLDEST_TABLES, sensor.light.strokes):
        make_tables(phasors, sensor.light, expected_nm if locked else 0.0, phasors.visibility * locked, False)
