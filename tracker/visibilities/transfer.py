"""The transfer function: the contrast and phases that the instrument adds, as the calibrators showed them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from tracker.arrays import Floats
from tracker.averaging.average import wrapped
from tracker.averaging.closure import triangles
from tracker.errors import InputError
from tracker.files.folders import few
from tracker.visibilities.curve import Curve, Estimate
from tracker.visibilities.epochs import Epoch, Measure, averaged
from tracker.visibilities.night import Night
from tracker.visibilities.sky import moment, uniform_disc

_LEAST_DISC = 0.2  # a calibrator's visibility: there, a per cent of its diameter is a tenth of its V²


class Curves(NamedTuple):
    v2: Curve
    phase: Curve
    closure: Curve


class Transfer:
    def __init__(self, night: Night, longest_s: float) -> None:
        """Each pointing on a calibrator gives a point, or one in each `longest_s`. Raises InputError with none."""
        self._night, self._notes = night, dict[str, None]()
        self._lonely: dict[int, str] = {}  # by pointing
        points = defaultdict[int, list[tuple[Epoch, list[Floats]]]](list)
        for epoch in averaged(filter(self._is_calibrator, night), longest_s):
            if np.isfinite((shown := self._shown_by(epoch))[0][0]).any():
                points[night.setups[epoch.setup].optics].append((epoch, shown))
        if not points:
            raise InputError(_no_calibrator(night))
        self.curves = {
            optics: self._curves(sorted(own, key=lambda point: point[0].t_ns)) for optics, own in points.items()
        }

    def _is_calibrator(self, epoch: Epoch) -> bool:
        return self._night.stars[epoch.star].target.diameter_mas is not None

    def _shown_by(self, epoch: Epoch) -> list[Floats]:
        """The value, sigma and bias of V², of the differential phases and of the closure phases."""
        (target, sigma_mas), setup = self._night.stars[epoch.star], self._night.setups[epoch.setup]
        cycles = np.hypot(*self._night.view(epoch).uv_m(setup.config.pairs).T)[:, None] * setup.k * 1e9 / (2 * np.pi)
        disc, smaller, larger = (uniform_disc((target.diameter_mas or 0) + n * sigma_mas, cycles) for n in (0, -1, 1))
        if (resolved := disc < _LEAST_DISC).any():
            self._notes[f"{target.name!r} is too well resolved to calibrate {resolved.sum()} of its channels"] = None
        # Short of its first null, a disc has no phases.
        kept = np.where(resolved, np.nan, 1.0)
        closed = np.array([kept[[b for b, _ in sides]].prod(axis=0) for _, sides in triangles(setup.config)])
        v2, sigma = kept * epoch.v2[:2] / disc**2
        return [
            np.array([v2, sigma, np.abs(v2 * (smaller - larger) / disc)]),
            kept * [*epoch.phase[:2], 0 * kept],
            closed.reshape(-1, len(setup.k)) * [*epoch.closure[:2], 0 * epoch.closure.sigma],
        ]

    def _curves(self, points: list[tuple[Epoch, list[Floats]]]) -> Curves:
        if len(points) == 1:
            name = self._night.star_name(points[0][0])
            self._notes[f"{name!r} gives the only point of a transfer function, so the errors lack its scatter"] = None
        times_s = np.array([epoch.t_ns / 1e9 for epoch, _ in points])
        shown = (np.stack([own[kind] for _, own in points], axis=1) for kind in range(len(Curves._fields)))
        return Curves(*(Curve(times_s, own, angles=kind > 0) for kind, own in enumerate(shown)))

    def calibrate(self, epochs: Iterable[Epoch]) -> Iterator[Epoch]:
        """What has no calibrator becomes NaN."""
        for epoch in epochs:
            curves = self.curves.get(self._night.setups[epoch.setup].optics)
            if curves is None:
                self._note_lonely(epoch, "has no calibrator with the same optics, and is flagged")
                v2, phase, closure = (
                    m._replace(value=np.nan * m.value) for m in (epoch.v2, epoch.phase, epoch.closure)
                )
                yield epoch._replace(v2=v2, phase=phase, closure=closure)
                continue
            contrast, phases, closures = (curve.at(epoch.t_ns / 1e9) for curve in curves)
            if not self._is_calibrator(epoch):
                self._check_sides(epoch, contrast)
            yield epoch._replace(
                v2=_divided(epoch.v2, contrast),
                phase=_less(epoch.phase, phases),
                closure=_less(epoch.closure, closures),
            )

    def _check_sides(self, epoch: Epoch, contrast: Estimate) -> None:
        names, usable = np.array(self._night.setups[epoch.setup].config.baseline_names), epoch.v2.usable
        for lacking, words in (
            (contrast.none_before & contrast.none_after, "at all{}, and is flagged there"),
            (contrast.none_before, "before it{}, so the next one's values are used"),
            (contrast.none_after, "after it{}, so the last one's values are used"),
        ):
            if (where := (lacking & usable).any(axis=1)).any():
                everywhere = lacking[usable].all()
                some = f" in some channels{' of ' * (len(names) > 1)}{', '.join(names[where])}"
                self._note_lonely(epoch, "has no calibrator " + words.format("" if everywhere else some))
                return

    def _note_lonely(self, epoch: Epoch, words: str) -> None:
        self._lonely.setdefault(epoch.pointing, f"{self._night.star_name(epoch)!r} at {moment(epoch.t_ns)} {words}")

    def notes(self) -> list[str]:
        """What the user should be told once it has been applied."""
        return [*few(list(self._notes)), *self._lonely.values()]


def _no_calibrator(night: Night) -> str:
    if known := [star.target.name for star in night.stars if star.target.diameter_mas is not None]:
        return f"no calibrator can be used: every window of {known} is flagged, or the star is too well resolved"
    return (
        f"{night.name} has no calibrator among its stars {[star.target.name for star in night.stars]}. "
        "A calibrator is a star with a diameter: give one as --calibrator NAME=MAS, or export with no --calibrated"
    )


def _divided(v2: Measure, contrast: Estimate) -> Measure:
    divisor = np.where(contrast.value > 0, contrast.value, np.nan)
    value = v2.value / divisor
    return v2._replace(value=value, sigma=np.hypot(v2.sigma, value * contrast.sigma) / divisor)


def _less(phase: Measure, own: Estimate) -> Measure:
    return phase._replace(value=wrapped(phase.value - own.value), sigma=np.hypot(phase.sigma, own.sigma))
