"""Following the star: new fits of each baseline's visibility, the zeros that they pin, and moves by a whole fringe.

A change of zero goes into the baseline's closure at once, so that the filter meets no surprise.
"""

import math
from collections.abc import Sequence

import numpy as np

from tracker.acquisition.array import Acquisition
from tracker.acquisition.baseline import Link, joined_to
from tracker.acquisition.recentring import Move, Slide, best_crest_nm, choose_move, held_crest_nm, is_sidelobe
from tracker.acquisition.reports import LOST
from tracker.core import stroke as kernels
from tracker.core.machine import Machine
from tracker.jit.compiler import call
from tracker.optics.model import Model
from tracker.sensing.sensor import TRACK, VERIFY
from tracker.sensing.star_fit import fit_star, white_light

_MOST_MOVES = 4  # at one time


class Stars:
    def __init__(self, machine: Machine, models: Sequence[Model], acquisition: Acquisition) -> None:
        self._machine, self._models, self._acquisition = machine, models, acquisition

    def review(self) -> None:
        """Between two strokes."""
        links, lines = self._acquisition.links, self._machine.lines
        if self._acquisition.now < self._acquisition.memory.slew_by and not any(line.tracking for line in lines):
            self.change()
        ties = [link for link in links if link.ties]
        self._pin(ties)
        self._check_closures(ties)
        for sensor in (link.sensor for link in links if link.sensor.star.tentative):
            if not sensor.locked:
                sensor.forget_visibility()
            sensor.star.tentative = sensor.duty == VERIFY and sensor.locked
        changed = [link for link in links if link.sensor.star.changed]
        for link in changed:
            self._refit(link)
        still = 0 if self._machine.lines[0].fixed else None
        for _ in range(_MOST_MOVES):  # also with no new fit, since a telescope may have joined a fringe away
            if not (move := choose_move([self._slide(link) for link in ties], still)):
                break
            self._move(move, ties)
        for link in changed:
            self._choose_zero(link)

    def change(self) -> None:
        """To a star that has not been seen before."""
        for link in self._acquisition.links:
            link.sensor.forget_star()
        self._machine.pistons.forget_star()
        self._acquisition.change_star()

    def _pin(self, ties: list[Link]) -> None:
        """The first baselines to join the telescopes say where they are held, for as long as the star is the same."""
        pistons = self._machine.pistons
        for link in sorted(ties, key=lambda link: abs(pistons.closures_nm[link.number])):
            if np.count_nonzero(pistons.pinned) == len(self._machine.lines) - 1:
                return
            pins = (other for other in self._acquisition.links if pistons.pinned[other.number])
            pistons.pinned[link.number] |= link.second not in joined_to(link.first, pins)

    def _check_closures(self, ties: list[Link]) -> None:
        """A baseline that comes back a fringe from where it was shows that one of its telescopes has slipped unseen."""
        pistons = self._machine.pistons
        for link in ties:
            kept_nm = pistons.kept_nm[link.number]
            if kept_nm and abs(pistons.closures_nm[link.number] - kept_nm) > _fringe_nm(link) / 2:
                self._acquisition.doubt_ends(link)

    def _fit(self, link: Link, near_nm: float = 0.0) -> float:
        """Returns how far the zero has moved."""
        fit = fit_star(link.sensor, self._models[link.number].shows_slide, near_nm)
        link.sensor.take_star(fit.visibility, fit.zero_nm, *fit.slide)
        if fit.zero_nm:
            call(kernels.shift_zero, self._machine, link.number, fit.zero_nm)
            self._machine.baselines[link.number].averager.shift(fit.zero_nm)
        if abs(fit.zero_nm) > _fringe_nm(link) / 2 and link.sensor.duty != VERIFY:
            link.memory.warnings.doubt("recentred")
        return fit.zero_nm

    def _refit(self, link: Link) -> None:
        sensor, near_nm = link.sensor, 0.0
        if sensor.star.resolved and self._models[link.number].shows_slide:
            light = white_light(sensor)
            if is_sidelobe(light, _fringe_nm(link)):  # once fitted, it would pass for a star
                sensor.forget_visibility()
                link.report.events |= LOST
                return
            near_nm = 0.0 if sensor.duty == TRACK else best_crest_nm(light, _fringe_nm(link))
        zero_nm, t = self._fit(link, near_nm), link.role.dependent
        sensor.star.tentative = sensor.duty == VERIFY
        # Until a fringe is tracked, its line is not bound to it, and goes to the new zero at once.
        if sensor.duty != TRACK and link.role.steers and t >= 0 and self._machine.lines[t].witness == link.number:
            call(kernels.shift_path, self._machine, t, link.sign(t) * zero_nm)

    def _slide(self, link: Link) -> Slide:
        star, fringe_nm = link.sensor.star, _fringe_nm(link)
        known = star.resolved and star.strokes > 0
        held_nm = star.slide_nm + self._machine.pistons.closures_nm[link.number] if known else 0.0
        return Slide(link.first, link.second, held_nm / fringe_nm, star.slide_sigma_nm / fringe_nm, link.snr**2 + 1e-9)

    def _move(self, move: Move, ties: list[Link]) -> None:
        def sign(link: Link) -> int:
            return (link.second in move.telescopes) - (link.first in move.telescopes)

        # From one crest to the next is not quite a mean wavelength, so the best of the baselines measures it.
        best = max(filter(sign, ties), key=lambda link: (self._machine.pistons.pinned[link.number], link.snr))
        rough_nm = move.sign * sign(best) * _fringe_nm(best)
        crest_nm = white_light(best.sensor).crest(rough_nm).opd_nm
        by_nm = sign(best) * (crest_nm if abs(crest_nm / rough_nm - 1) < 1 / 4 else rough_nm)
        for t in move.telescopes:
            call(kernels.shift_path, self._machine, t, by_nm)
            self._acquisition.note_move(t)
        for link in filter(sign, self._acquisition.links):
            self._choose_zero(link)

    def _choose_zero(self, link: Link) -> None:
        sensor, fringe_nm = link.sensor, _fringe_nm(link)
        if not (sensor.star.resolved and sensor.duty == TRACK and sensor.star.strokes):
            return
        if near_nm := held_crest_nm(white_light(sensor), fringe_nm, -self._machine.pistons.closures_nm[link.number]):
            self._fit(link, near_nm)


def _fringe_nm(link: Link) -> float:
    return 2 * math.pi / link.sensor.phasors.k
