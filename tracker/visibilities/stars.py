"""Which stars a night has, and which of them are calibrators."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from tracker.config.schema import Target
from tracker.errors import InputError
from tracker.visibilities.sky import missing_keys, separation_rad

_SAME_PLACE_RAD = math.radians(0.1)  # coordinates are typed to more or fewer digits, and this turns u and v as little
_DIAMETER = re.compile(r"(.+)=\s*(?:none|(\d*\.?\d+)\s*(?:(?:\+-|\+/-|±)\s*(\d*\.?\d+))?)\s*", re.I | re.S | re.A)


class Diameter(NamedTuple):
    name: str
    mas: float | None  # None for a star that must not serve as a calibrator
    sigma_mas: float = 0.0

    @classmethod
    def parse(cls, text: str) -> "Diameter":
        """
        >>> Diameter.parse("HD 2 = 0.9+-0.02"), Diameter.parse("a=b=none").name
        (Diameter(name='HD 2', mas=0.9, sigma_mas=0.02), 'a=b')
        """
        if not (match := _DIAMETER.fullmatch(text)):
            raise InputError(f"--calibrator must be NAME=MAS, NAME=MAS+-ERROR or NAME=none, and not {text!r}")
        return cls(match[1].strip(), None if match[2] is None else float(match[2]), float(match[3] or 0))


class Star(NamedTuple):
    target: Target
    sigma_mas: float = 0.0  # of its diameter


def identify(
    recorded: Sequence[Target], given: Target, diameters: Sequence[Diameter], pointed: bool
) -> tuple[list[Star], list[int | None], list[str]]:
    """The stars; which of them each recorded target is, if any; and notes.

    The given target completes or corrects the star of its name, and stands in where none was named. It also takes the
    place of a lone star, unless the daemon was `pointed` at that by a command, and so knew better than any file.
    """
    names, notes = {target.name for target in recorded}, []
    if renamed := len(names) == 1 and not (pointed or missing_keys(given)) and not names & {None, given.name}:
        notes.append(f"--config names the star {given.name!r}, which takes the place of the recorded {names.pop()!r}")
    targets: list[Target] = []
    indices: list[int | None] = []
    for target in recorded:
        if renamed or target.name in (None, given.name):
            target = given if renamed else target.model_copy(update=given.model_dump(exclude_none=True))
        if missing_keys(target):
            indices.append(None)
            continue
        same = (n for n, old in enumerate(targets) if old.name == target.name and _is_near(old, target))
        if (index := next(same, len(targets))) == len(targets):
            if any(old.name == target.name for old in targets):
                notes.append(f"{target.name!r} was given at two places, which are kept apart as two stars")
            targets.append(target)
        elif target.diameter_mas is not None:
            if targets[index].diameter_mas not in (None, target.diameter_mas):
                notes.append(
                    f"{target.name!r} was given two diameters, and the later, {target.diameter_mas:g} mas, is used"
                )
            targets[index] = target
        indices.append(index)
    return _with_diameters(targets, diameters), indices, notes


def _is_near(one: Target, other: Target) -> bool:
    return separation_rad(one, other) < _SAME_PLACE_RAD


def _with_diameters(targets: list[Target], diameters: Sequence[Diameter]) -> list[Star]:
    by_name = {diameter.name: diameter for diameter in diameters}
    names = [target.name or "" for target in targets]
    if targets and (unknown := by_name.keys() - set(names)):
        raise InputError(f"--calibrator names {sorted(unknown)}, and the recordings' stars are {names}")
    return [
        Star(target.model_copy(update={"diameter_mas": own.mas}), own.sigma_mas)
        if (own := by_name.get(name))
        else Star(target)
        for name, target in zip(names, targets, strict=True)
    ]
