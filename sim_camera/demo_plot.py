"""The demo's plot of the simulator's truth. It needs the `plot` extra."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tracker.arrays import Floats
from tracker.calibration.plots import new_figure
from tracker.errors import need_extra

_LINEAR_NM = 100  # the residual's axis is linear within this, and logarithmic beyond
_LEGEND_ROWS = 14


def draw(external_nm: Floats, opd_nm: Floats, names: Sequence[str], closed_s: float, rate_hz: float) -> Any:
    """The arrays are [stroke, baseline]. In an array each baseline has a colour, and one of the `names`."""
    figure, (paths, residual) = new_figure(2, sharex=True)
    seconds, several = np.arange(len(opd_nm)) / rate_hz, len(names) > 1
    for name, colour, path_nm, left_nm in zip(names, _colours(len(names)), external_nm.T, opd_nm.T, strict=True):
        paths.plot(seconds, path_nm / 1000, color=colour, lw=2.5, alpha=0.5)
        paths.plot(seconds, (path_nm - left_nm) / 1000, "--", color=colour, lw=1)
        residual.plot(seconds, left_nm, color=colour, lw=0.5, label=_plain(name) if several else "True OPD")
    if several:
        columns = 1 + (len(names) - 1) // _LEGEND_ROWS
        legend = figure.legend(title="Baseline", loc="outside right upper", ncols=columns)
        for sample in legend.get_lines():
            sample.set_linewidth(3)
    ink = "black" if several else _colours(1)[0]
    paths.plot([], [], color=ink, lw=2.5, alpha=0.5, label="Path difference that must be cancelled")
    paths.plot([], [], "--", color=ink, lw=1, label="The delay lines" if several else "The delay line")
    paths.set(ylabel="Optical path (µm)", title="The tracker finds the fringe, and follows it")
    paths.margins(y=0.35)  # room for the legend
    paths.legend(loc="upper center", ncols=2)
    closing = residual.axvline(closed_s, color="grey", ls=":", label="The loop is closed")
    residual.set_yscale("symlog", linthresh=_LINEAR_NM)
    reach_nm = 3 * max(np.abs(opd_nm).max(), _LINEAR_NM)
    residual.set_ylim(-reach_nm, reach_nm)
    title = f"What is left (the scale is logarithmic beyond ±{_LINEAR_NM} nm)"
    residual.set(xlabel="Time (s)", ylabel="Optical path difference (nm)", title=title)
    residual.legend(handles=[closing] if several else None)
    return figure


def _plain(name: str) -> str:
    """Matplotlib would hide a label that begins with an underscore, and read dollars as mathematics."""
    return " " + name.replace("$", r"\$")


def _colours(count: int) -> list[Any]:
    maps = need_extra("matplotlib", "plot").colormaps
    return list(maps["tab10"].colors[:count] if count <= 10 else map(tuple, maps["turbo"](np.linspace(0, 1, count))))
