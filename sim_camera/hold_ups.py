"""A busy computer, which holds corrections up in bursts and then delivers them all."""

from collections.abc import Sequence

import numpy as np

from sim_camera.scene import Scene

Answer = tuple[int, Sequence[float], Sequence[Sequence[float]]]  # its stroke, setpoints and forecasts


class HoldUps:
    def __init__(self, scene: Scene, rng: np.random.Generator) -> None:
        self._ends = 1 / scene.late_strokes
        self._begins = self._ends * scene.late_share / (1 - scene.late_share)
        self._rng, self._holding, self._held = rng, False, list[Answer]()

    def pass_on(self, answer: Answer) -> list[Answer]:
        """Those that arrive now."""
        if self._begins:
            self._holding ^= self._rng.random() < (self._ends if self._holding else self._begins)
        self._held.append(answer)
        if self._holding:
            return []
        arrived, self._held = self._held, []
        return arrived
