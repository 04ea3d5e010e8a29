"""Where to look next, and which of the things seen could be the central fringe."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from tracker.optics.templates import Templates

FIRST_VISIBILITY = 0.55  # the first scan is quick, and each later one goes deeper
DEEPER = 0.7  # of the visibility: each level of depth takes two to four times as long
_DEPTHS = 7  # down to a visibility of 0.06, and then from the top again
# A bright star may be resolved to any depth, so later scans also go by the SNR of a stroke that they can detect.
_BRIEF_SNR = 2.5  # such a look takes some eight strokes, and the move to it takes as long
_FAINTEST_SNR = 0.8  # a fainter fringe could not be held on the sky
_PRIOR_SIGMAS = 3.0  # within which the fringe has stayed, unless the path jumped
_WIDENING_STROKES = 1000  # of light with no fringe, after which it may have jumped to anywhere in the range
_LEAST_TURN, _TURN_RATIO = 250, 2  # strokes between two returns to the prior; and over the time that one takes
_MOST_KEPT = 200  # sightings
_FLANK = (2.0, 4.5)  # in reaches of the filter: clear of the fringe itself, and wide enough for two looks
_FLANK_LOOKS = 2
_FLANK_DEPTH = 0.5  # of a sighting's visibility: what looks on its flanks must be able to detect
_FLANK_MARGIN = 1.15  # a flank must be this far under halfway from a sidelobe to the fringe
_SIDELOBE_MARGIN = 1.3  # over the modelled sidelobes, since real passbands have sharper edges
_NOISE_MARGIN = 1.2  # over that floor, for the noise in one look's visibility
_LEAST_KEPT = 0.4  # of its visibility: what a bright candidate must still show once it is centred
_LEAST_KEPT_FAINT = 0.45  # and one that has only its flanks to vouch for it
_RIVAL_SHARE = 0.5  # of a far packet's visibility: a near one with less may be only its sidelobe
_DRIFT_NM = 500.0  # of the fringe between two looks
_OVERLAP = 0.95  # of the filter's reach, between looks


class Prior(NamedTuple):
    """Where the fringe should be, and what it should look like."""

    centre_nm: float
    spread_nm: float  # how far it has wandered from there, rms; infinite if it was never held
    low_nm: float  # the search's range
    high_nm: float
    visibility: float
    templates: Templates
    resolved: bool = False  # the star may be, so its fringe may be as faint as a point source's sidelobe
    full_snr: float = 0.0  # of a stroke at full visibility

    @property
    def packet_nm(self) -> float:
        return self.templates.packet_nm

    @property
    def range_nm(self) -> float:
        return max(self.high_nm - self.centre_nm, self.centre_nm - self.low_nm)

    @property
    def radius_nm(self) -> float:
        return min(_PRIOR_SIGMAS * self.spread_nm + self.packet_nm, self.range_nm)


class Sighting(NamedTuple):
    look_nm: float
    fringe_nm: float
    visibility: float  # an upper limit, if not found
    found: bool
    baseline: int = 0


class Candidate(NamedTuple):
    fringe_nm: float
    visibility: float
    floor: float  # it must show at least this much once it is centred
    baseline: int = 0  # on which it was seen: a resolved star has another visibility on each

    @classmethod
    def of(cls, sighting: Sighting, floor: float | None = None) -> "Candidate":
        floor = _LEAST_KEPT_FAINT * sighting.visibility if floor is None else floor
        return cls(sighting.fringe_nm, sighting.visibility, floor, sighting.baseline)


def is_no_sidelobe(sighting: Sighting, templates: Templates) -> bool:
    return sighting.found and sighting.visibility > _NOISE_MARGIN * _SIDELOBE_MARGIN * templates.sidelobe


@dataclass
class Scan:
    """One pass from the centre: legs of looks to alternate sides, each reaching further than the last."""

    radius_nm: float
    depth: int = 0
    right: int = 0  # looks made to each side
    left: int = 0
    side: int = 1
    sightings: list[Sighting] = field(default_factory=list)
    rejected_nm: list[float] = field(default_factory=list)

    def least_visibility(self, position_nm: float, prior: Prior) -> float:
        """What a look must be able to detect."""
        least, best, templates = prior.visibility * DEEPER**self.depth, self._best(), prior.templates
        snr = max(_BRIEF_SNR * DEEPER ** (self.depth - 1), _FAINTEST_SNR)
        if prior.resolved and self.depth and least * prior.full_snr > snr:
            least = snr / prior.full_snr
        if best and abs(position_nm - best.fringe_nm) < _FLANK[1] * templates.reach_nm:
            return min(least, _FLANK_DEPTH * max(best.visibility, templates.sidelobe))
        return least

    def _best(self) -> Sighting | None:
        return max((s for s in self.sightings if s.found), key=lambda s: s.visibility, default=None)

    def next_position(self, prior: Prior) -> float | None:
        """None at the end."""
        spacing, centre_nm = look_spacing_nm(prior.templates), prior.centre_nm
        room = {1: min(prior.high_nm - centre_nm, self.radius_nm), -1: min(centre_nm - prior.low_nm, self.radius_nm)}
        done = {1: self.right, -1: self.left}
        can = {side: (done[side] + 0.5) * spacing < room[side] for side in (1, -1)}
        if not any(can.values()):
            return None
        if not can[self.side] or (can[-self.side] and done[self.side] > 2 * done[-self.side]):
            self.side = -self.side
            if self.right + self.left > 1:  # on the way past: the likeliest place, and a look can miss
                return centre_nm
        if self.side > 0:
            self.right += 1
        else:
            self.left += 1
        return centre_nm + self.side * min((done[self.side] + 1) * spacing, room[self.side])

    def consider(self, sighting: Sighting, prior: Prior) -> Candidate | None:
        """A fringe too bright to be a sidelobe, one like the last, or one that stands well above both its flanks."""
        templates = prior.templates
        self.sightings.append(sighting)
        if len(self.sightings) > _MOST_KEPT:  # a wide range must not make each look slower
            self.sightings.pop(int(self.sightings[0] is self._best()))
        if is_no_sidelobe(sighting, templates) and self.is_untried(sighting.fringe_nm, prior):
            floor = max(_SIDELOBE_MARGIN * templates.sidelobe, _LEAST_KEPT * min(sighting.visibility, 1))
            return Candidate.of(sighting, floor)
        is_near = abs(sighting.fringe_nm - prior.centre_nm) < prior.radius_nm
        is_alike = prior.resolved and sighting.found and sighting.visibility > prior.visibility
        if is_near and is_alike and self.is_untried(sighting.fringe_nm, prior):
            return Candidate.of(sighting)
        return self.outstanding(prior, _FLANK_LOOKS)

    def outstanding(self, prior: Prior, looks: int) -> Candidate | None:
        """The best sighting, if it stands well above the looks on each flank, and there are so many of those."""
        best, templates = self._best(), prior.templates
        if best is None or not self.is_untried(best.fringe_nm, prior):
            return None
        near, far = (reaches * templates.reach_nm for reaches in _FLANK)
        for side in (1, -1):
            distances = [(side * (s.look_nm - best.fringe_nm), s.visibility) for s in self.sightings]
            flank = [visibility for distance, visibility in distances if near < distance < far]
            highest = (1 + templates.sidelobe) / 2 / _FLANK_MARGIN * best.visibility
            if len(flank) < looks or max(flank, default=0.0) > highest:
                return None
        return Candidate.of(best)

    def is_untried(self, fringe_nm: float, prior: Prior) -> bool:
        """Whether it is within the range, and has not failed twice. The range allows for drift."""
        margin = 2 * prior.templates.step_nm + _DRIFT_NM
        return (
            prior.low_nm - margin <= fringe_nm <= prior.high_nm + margin
            and sum(abs(fringe_nm - tried) < margin for tried in self.rejected_nm) < 2
        )


@dataclass
class Search:
    """Scans that begin within the prior, grow wider with time, and then go deeper.

    They are interrupted now and then for a quick scan of the prior, since the fringe may have come back meanwhile.
    The clock, `waited`, counts the strokes of light since the last lock.
    """

    scan: Scan
    passes: int = 0  # over the whole range
    revisit: Scan | None = None  # of the prior
    revisit_began: int = 0
    revisit_due: int = 0  # the next one
    deferred: Candidate | None = None  # it waits for that, in case there is a nearer one
    candidate: Candidate | None = None
    approaches: int = 0  # moves toward it

    @classmethod
    def begin(cls, prior: Prior, waited: int, depth: int) -> "Search":
        return cls(Scan(_radius_nm(prior, waited), depth % _DEPTHS), revisit_due=waited + _LEAST_TURN)

    def least_visibility(self, position_nm: float, prior: Prior) -> float:
        return (self.revisit or self.scan).least_visibility(position_nm, prior)

    def take(self, sighting: Sighting, prior: Prior, waited: int) -> float:
        """Returns where to look next, which may be at a new `candidate`."""
        found = (self.revisit or self.scan).consider(sighting, prior)
        if found is None:
            return self._advance(prior, waited)
        nearer_nm = abs(found.fringe_nm - prior.centre_nm) - prior.packet_nm  # another packet would lie within this
        if self.deferred:
            is_other = abs(self.deferred.fringe_nm - prior.centre_nm) - nearer_nm > 2 * prior.packet_nm
            is_bright = found.visibility > min(prior.visibility, _RIVAL_SHARE * self.deferred.visibility)
            return self._choose(found) if is_other and is_bright else self._advance(prior, waited)
        if nearer_nm < prior.spread_nm or sighting.look_nm == prior.centre_nm:  # a look itself prefers the nearer
            return self._choose(found)
        self.deferred = found
        return self._revisit(min(prior.radius_nm, nearer_nm), prior, waited)

    def reject(self, for_certain: bool, prior: Prior, waited: int) -> float:
        """Returns where to look next. A faint candidate can fail by chance, so it gets a second try."""
        scan, candidate, self.candidate = self.revisit or self.scan, self.candidate, None
        if for_certain:  # a sidelobe: the fringe is there, and elsewhere
            self.scan.radius_nm = math.inf
        if candidate:
            scan.rejected_nm += [candidate.fringe_nm] * (1 + for_certain)
            if scan.is_untried(candidate.fringe_nm, prior):
                return candidate.fringe_nm
        return self._advance(prior, waited)

    def _choose(self, candidate: Candidate) -> float:
        self.candidate, self.approaches = candidate, 0
        return candidate.fringe_nm

    def _revisit(self, radius_nm: float, prior: Prior, waited: int) -> float:
        self.revisit, self.revisit_began = Scan(radius_nm), waited
        return prior.centre_nm

    def _advance(self, prior: Prior, waited: int) -> float:
        wider = min(self.scan.radius_nm, prior.range_nm) > prior.radius_nm
        if self.revisit:
            if (position_nm := self.revisit.next_position(prior)) is not None:
                return position_nm
            turn = max(_TURN_RATIO * (waited - self.revisit_began), _LEAST_TURN)
            self.revisit, self.revisit_due = None, waited + turn
            if deferred := self.deferred:
                self.deferred = None
                return self._choose(deferred)
        elif waited >= self.revisit_due and (self.scan.depth or wider):
            return self._revisit(prior.radius_nm, prior, waited)
        if (position_nm := self.scan.next_position(prior)) is not None:
            return position_nm
        whole = self.scan.radius_nm >= prior.range_nm
        # The flanks may lie beyond the range. The channels' phasors will show whether it is a sidelobe.
        if whole and prior.resolved and (best := self.scan.outstanding(prior, looks=0)):
            return self._choose(best)
        self.passes += whole
        self.scan = Scan(max(_radius_nm(prior, waited), self.scan.radius_nm), (self.scan.depth + whole) % _DEPTHS)
        self.revisit_due = max(self.revisit_due, waited + _LEAST_TURN)  # a new scan begins with the prior anyway
        return prior.centre_nm


def _radius_nm(prior: Prior, waited: int) -> float:
    """It is infinite once it covers the range, which a limit or a reload may yet change."""
    radius_nm = prior.radius_nm + prior.range_nm * (waited / _WIDENING_STROKES) ** 2
    return radius_nm if radius_nm < prior.range_nm else math.inf


def look_spacing_nm(templates: Templates) -> float:
    """Close enough that any fringe is well inside some look. A laser's is everywhere."""
    return _OVERLAP * templates.reach_nm if len(templates.energy) > 1 else math.inf
