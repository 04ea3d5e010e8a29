"""Where to look next, and which of the things seen could be the central fringe."""

from dataclasses import dataclass, field
from typing import NamedTuple

from tracker.optics.templates import Templates

FIRST_VISIBILITY = 0.55  # the first sweep is quick, and each later one goes deeper
DEEPER = 0.7  # of the visibility: each level of depth takes two to four times as long
_DEEPEST = 6  # levels, down to a visibility of 0.06
_STRAIGHT_SWEEPS = 3  # that each go deeper, before quick ones come between
_MOST_KEPT = 200  # sightings
_FLANK = (2.0, 4.5)  # in reaches of the filter: clear of the fringe itself, and wide enough for two looks
_FLANK_DEPTH = 0.5  # of a sighting's visibility: what looks on its flanks must be able to detect
_FLANK_MARGIN = 1.15  # a flank must be this far under halfway from a sidelobe to the fringe
_SIDELOBE_MARGIN = 1.3  # over the modelled sidelobes, since real passbands have sharper edges
_NOISE_MARGIN = 1.2  # over that floor, for the noise in one look's visibility
_LEAST_KEPT = 0.4  # of its visibility: what a bright candidate must still show once it is centred
_LEAST_KEPT_FAINT = 0.45  # and one that has only its flanks to vouch for it
_DRIFT_NM = 500.0  # of the fringe between two looks
_OVERLAP = 0.95  # of the filter's reach, between looks


class Sighting(NamedTuple):
    look_nm: float
    fringe_nm: float
    visibility: float  # an upper limit, if not found
    found: bool


class Candidate(NamedTuple):
    fringe_nm: float
    visibility: float
    floor: float  # it must show at least this much once it is centred


@dataclass
class Search:
    """Legs of looks to alternate sides of the centre, each reaching further than the last."""

    centre_nm: float
    low_nm: float
    high_nm: float
    visibility: float = FIRST_VISIBILITY
    sweeps: int = 0
    right: int = 0  # looks made to each side in this sweep
    left: int = 0
    side: int = 1
    again: bool = False  # this sweep does not count, since part of it could not have seen the fringe
    sightings: list[Sighting] = field(default_factory=list)
    rejected_nm: list[float] = field(default_factory=list)

    def least_visibility(self, position_nm: float, templates: Templates) -> float:
        """What a look must be able to detect. Deep sweeps alternate with quick ones after the first few."""
        depth = (
            self.sweeps
            if self.sweeps < _STRAIGHT_SWEEPS
            else (self.sweeps % 2) * (1 + (self.sweeps // 2 + 1) % _DEEPEST)
        )
        least = self.visibility * DEEPER**depth
        best = self._best()
        if best and abs(position_nm - best.fringe_nm) < _FLANK[1] * templates.reach_nm:
            return min(least, _FLANK_DEPTH * max(best.visibility, templates.sidelobe))
        return least

    def _best(self) -> Sighting | None:
        return max((s for s in self.sightings if s.found), key=lambda s: s.visibility, default=None)

    def next_position(self, templates: Templates) -> float:
        spacing = look_spacing_nm(templates)
        room = {1: self.high_nm - self.centre_nm, -1: self.centre_nm - self.low_nm}
        done = {1: self.right, -1: self.left}
        can = {side: (done[side] + 0.5) * spacing < room[side] for side in (1, -1)}
        if not any(can.values()):
            self.sweeps, self.right, self.left, self.again = self.sweeps + (not self.again), 0, 0, False
            self.sightings, self.rejected_nm = [], []
            return self.centre_nm
        if not can[self.side] or (can[-self.side] and done[self.side] > 2 * done[-self.side]):
            self.side = -self.side
            if self.right + self.left > 1:  # on the way past: the likeliest place, and a look can miss
                return self.centre_nm
        if self.side > 0:
            self.right += 1
        else:
            self.left += 1
        return self.centre_nm + self.side * min((done[self.side] + 1) * spacing, room[self.side])

    def consider(self, sighting: Sighting, templates: Templates) -> Candidate | None:
        """A fringe too bright to be a sidelobe, or else one that stands well above both its flanks."""
        self.sightings.append(sighting)
        if len(self.sightings) > _MOST_KEPT:  # a wide range must not make each look slower
            self.sightings.pop(int(self.sightings[0] is self._best()))
        floor = _SIDELOBE_MARGIN * templates.sidelobe
        if self._is_open(sighting, templates) and sighting.visibility > _NOISE_MARGIN * floor:
            return Candidate(
                sighting.fringe_nm, sighting.visibility, max(floor, _LEAST_KEPT * min(sighting.visibility, 1))
            )
        best = self._best()
        if best is None or not self._is_open(best, templates):
            return None
        near, far = (reaches * templates.reach_nm for reaches in _FLANK)
        for side in (1, -1):
            distances = [(side * (s.look_nm - best.fringe_nm), s.visibility) for s in self.sightings]
            flank = [visibility for distance, visibility in distances if near < distance < far]
            if len(flank) < 2 or max(flank) > (1 + templates.sidelobe) / 2 / _FLANK_MARGIN * best.visibility:
                return None
        return Candidate(best.fringe_nm, best.visibility, _LEAST_KEPT_FAINT * best.visibility)

    def reject(self, candidate: Candidate, for_certain: bool, templates: Templates) -> float:
        """Returns where to look next. A faint fringe can fail by chance, so it gets a second try."""
        self.rejected_nm += [candidate.fringe_nm] * (1 + for_certain)
        if self._is_open(Sighting(0.0, candidate.fringe_nm, 0.0, True), templates):
            return candidate.fringe_nm
        return self.next_position(templates)

    def _is_open(self, sighting: Sighting, templates: Templates) -> bool:
        """Whether it is within the range and has not been tried. The range allows for drift."""
        margin = 2 * templates.step_nm + _DRIFT_NM
        return (
            sighting.found
            and self.low_nm - margin <= sighting.fringe_nm <= self.high_nm + margin
            and sum(abs(sighting.fringe_nm - tried) < margin for tried in self.rejected_nm) < 2
        )


def look_spacing_nm(templates: Templates) -> float:
    """Close enough that any fringe is well inside some look. A laser's is everywhere."""
    return _OVERLAP * templates.reach_nm if len(templates.energy) > 1 else float("inf")
