"""Moving the lines in random steps, for `calibrate sweep`, and bringing them back."""

from dataclasses import dataclass, field

from tracker.control.line import Line
from tracker.control.probe import MODULUS, MULTIPLIER


@dataclass
class Plan:
    strokes: int  # at the most
    centres_nm: list[float]  # [line], from where each began
    range_nm: float  # to each side
    step_nm: float  # at the most
    dwell: int  # strokes at each position
    onward: bool  # steps keep their direction until the range ends, which covers it soonest


@dataclass
class Sweep:
    plan: Plan
    homes_nm: list[float]
    directions: list[int] = field(default_factory=list)
    done: int = 0  # strokes of this plan
    seed: int = 2**30

    def stop(self) -> None:
        self.plan.strokes = 0

    def advance(self, lines: list[Line]) -> bool:
        """Order the next stroke's moves. False once every line is home again."""
        plan, self.done = self.plan, self.done + 1
        if self.done > plan.strokes:
            for line, home_nm in zip(lines, self.homes_nm, strict=True):
                line.head_for(home_nm)
            return any(line.servo.steady_nm != line.servo.target_nm for line in lines)
        self.directions = self.directions or [(-1) ** index for index in range(len(lines))]
        for index, line in enumerate(lines if self.done % plan.dwell == 0 else ()):
            line.head_for(self._next_nm(index, line))
        return True

    def _next_nm(self, index: int, line: Line) -> float:
        plan, here_nm = self.plan, line.servo.steady_nm
        centre_nm, step_nm = self.homes_nm[index] + plan.centres_nm[index], min(plan.step_nm, line.servo.max_step_nm)
        low_nm, high_nm = line.reachable(centre_nm - plan.range_nm), line.reachable(centre_nm + plan.range_nm)
        self.seed = self.seed * MULTIPLIER % MODULUS
        chance = self.seed / MODULUS
        if plan.onward or not low_nm <= here_nm <= high_nm:
            if not low_nm < here_nm < high_nm:
                self.directions[index] = 1 if here_nm <= low_nm else -1
            return min(
                max(here_nm + self.directions[index] * chance * step_nm, min(low_nm, here_nm)), max(high_nm, here_nm)
            )
        low_nm, high_nm = max(low_nm, here_nm - step_nm), min(high_nm, here_nm + step_nm)
        return low_nm + chance * (high_nm - low_nm)
