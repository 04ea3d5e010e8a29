"""A daemon's status in a few sentences."""

from typing import Any

_DOING = {
    "open": "The loop is open, so it only measures",
    "searching": "It is searching for the fringe",
    "verifying": "It has found a fringe, and is checking that it is the central one",
    "tracking": "It is tracking the fringe",
    "holding": "It is waiting for light",
}


def summary(status: dict[str, Any]) -> list[str]:
    """Its health, its work, its recording, and then the first warning, which may be the cause of the rest."""
    lines = ["The daemon is healthy." if status["healthy"] else f"The daemon is NOT healthy: {status['problem']}."]
    lines.append(_work(status))
    if status["stroke_rate_hz"] and status["residual_nm"] is not None:
        lines.append(f"The residual is {status['residual_nm']:.1f} nm rms, at an SNR of {status['snr']:.1f}.")
    lines.append(f"It is recording to {status['recording']}." if status["recording"] else "Nothing is being recorded.")
    if advice := status["advice"]:
        lines.append(f"Warning 1 of {len(advice)} is {advice[0]}.")
    return lines


def _work(status: dict[str, Any]) -> str:
    if status["sweep_homes_nm"]:
        return "It is making a sweep."
    work = _DOING[status["state"]]
    if not status["stroke_rate_hz"]:
        work = f"No strokes arrive, and its last state was {status['state']}"
    states = {name: own["state"] for name, own in status.get("telescopes", {}).items()}
    if len(set(states.values())) > 1:
        work += " (" + ", ".join(f"{name} {state}" for name, state in states.items()) + ")"
    return f"{work}. The target is {status['target']!r}." if status["target"] else f"{work}."
