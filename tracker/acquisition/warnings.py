"""The warnings that are on for a line or a baseline, and how long each lasts."""

from dataclasses import dataclass, field

from tracker.acquisition.symptoms import SYMPTOMS

EVENT_STROKES = 10_000  # for which a single event stays a warning


@dataclass
class Warnings:
    """Those of one line or baseline. Times are counts of strokes."""

    held: dict[str, str] = field(default_factory=dict)  # name: detail
    events: dict[str, tuple[int, str]] = field(default_factory=dict)  # name: when, and detail
    touched: list[str] = field(default_factory=list)  # reasons to doubt the present window

    def hold(self, name: str, active: bool, detail: str = "") -> None:
        """A warning that lasts as long as its cause."""
        if active:
            self.held[name] = detail
            self._touch(name)
        else:
            self.held.pop(name, None)

    def note(self, name: str, now: int, detail: str = "") -> None:
        """A single event."""
        self.events[name] = now, detail
        self._touch(name)

    def _touch(self, name: str) -> None:
        if SYMPTOMS[name].doubts_delay:
            self.doubt(name)

    def doubt(self, flag: str) -> None:
        if flag not in self.touched:
            self.touched.append(flag)

    def active(self, now: int) -> dict[str, str]:
        return {name: detail for name, (at, detail) in self.events.items() if now - at < EVENT_STROKES} | self.held

    def take_flags(self) -> list[str]:
        flags, self.touched = self.touched, [name for name in self.held if SYMPTOMS[name].doubts_delay]
        return flags


def merge(owners: list[tuple[str, dict[str, str]]]) -> dict[str, str]:
    """The warnings of several telescopes or baselines, with their names in the details."""
    details: dict[str, list[str]] = {}
    for owner, active in owners:
        for name, detail in active.items():
            details.setdefault(name, []).append(f"{owner} {detail}".strip())
    return {name: "; ".join(filter(None, parts)) for name, parts in details.items()}
