"""A plot of the transfer function. It needs the `plot` extra."""

from pathlib import Path
from typing import Any

import numpy as np

from tracker.arrays import Floats
from tracker.averaging.closure import triangles
from tracker.calibration.plots import new_figure, save
from tracker.visibilities.curve import Curve
from tracker.visibilities.epochs import averaged
from tracker.visibilities.night import Night
from tracker.visibilities.sky import moment
from tracker.visibilities.transfer import Transfer

_POINTS = 200
_MOST_NAMED = 10  # lines in a legend: the colours then repeat


def plot_transfer(path: Path, night: Night, transfer: Transfer, longest_s: float) -> None:
    """The calibrators' points, the curves through them, and when each star was seen. All are means over the band."""
    visits = [(epoch.t_ns, night.star_name(epoch)) for epoch in averaged(night, longest_s)]
    began_ns, ended_ns = min(visits)[0], max(visits)[0]
    closing = any(curves.closure.value.size for curves in transfer.curves.values())
    figure, axes = new_figure(2 + closing, sharex=True)
    times_s = np.linspace(began_ns, ended_ns, _POINTS) / 1e9
    for number, (optics, curves) in enumerate(transfer.curves.items(), 1):
        config = next(setup.config for setup in night.setups if setup.optics == optics)
        suffix = f" (optics {number})" * (len(transfer.curves) > 1)
        _draw(axes[0], curves.v2, 1.0, [name + suffix for name in config.baseline_names], times_s)
        names = ["-".join(config.telescope_names[t] for t in corners) + suffix for corners, _ in triangles(config)]
        _draw(axes[1], curves.closure, np.degrees(1), names, times_s)
    axes[0].set(ylabel="V² of a point source", title="Transfer function: calibrators, and interpolation with its error")
    axes[1].set(ylabel="Closure phase (degrees)" * closing)
    stars = list(dict.fromkeys(name for _, name in visits))
    axes[-1].plot(
        [(t_ns - began_ns) / 60e9 for t_ns, _ in visits], [stars.index(name) for _, name in visits], "k|", ms=12
    )
    axes[-1].set_yticks(range(len(stars)), list(map(_plain, stars)))
    axes[-1].set(xlabel=f"Minutes after {moment(began_ns)} UTC", ylim=(len(stars) - 0.5, -0.5))
    save(figure, path)


def _draw(axis: Any, curve: Curve, scale: float, names: list[str], times_s: Floats) -> None:
    if not names:
        return
    times_s = np.union1d(times_s, curve.times_s)
    line, band = (scale * _over_band(np.array(own)) for own in list(zip(*map(curve.at, times_s), strict=True))[:2])
    minutes, points = (times_s - times_s[0]) / 60, scale * _over_band(curve.value)
    for n, name in enumerate(names):
        colour = axis.plot(minutes, line[:, n], lw=1, label=f" {_plain(name)}")[0].get_color()
        axis.fill_between(minutes, (line - band)[:, n], (line + band)[:, n], color=colour, alpha=0.2, lw=0)
        axis.plot((curve.times_s - times_s[0]) / 60, points[:, n], "o", ms=4, color=colour)
    if any(names) and len(names) <= _MOST_NAMED:
        axis.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small")


def _over_band(values: Floats) -> Floats:
    return np.asarray(np.ma.masked_invalid(values).mean(axis=-1).filled(np.nan))


def _plain(text: str) -> str:
    """Matplotlib reads what lies between dollar signs as TeX."""
    return text.replace("$", r"\$")
