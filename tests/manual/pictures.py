"""The manual's pictures. Run this file to draw them again; the last two come from the real tracker, in lockstep."""

from itertools import groupby
from pathlib import Path

import numpy as np
from matplotlib import rcParams
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyBboxPatch

from sim_camera.bench.lockstep import Bench

FOLDER = Path(__file__).parents[2] / "docs/pictures"
BLUE, ORANGE, GREEN, RED, GREY = "#1f6feb", "#d9730d", "#1a7f37", "#c62828", "#5f6b7a"
STATES = {"open": GREY, "searching": "#c2410c", "verifying": "#1f5fbf", "tracking": GREEN, "holding": "#86198f"}
rcParams.update({"font.size": 10, "axes.spines.top": False, "axes.spines.right": False, "axes.titlelocation": "left"})


def panels(rows, columns, height, **options):
    figure = Figure(figsize=(8.5, height), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def interferometer():
    figure, axes = panels(1, 1, 3.7)
    axes.set(xlim=(0, 17), ylim=(0, 7.4), aspect="equal")
    axes.axis("off")

    def box(x, y, title, text, colour):
        axes.add_patch(FancyBboxPatch((x - 1.4, y - 0.6), 2.8, 1.2, "round,pad=0.1", fc="white", ec=colour, lw=1.5))
        axes.text(x, y + 0.25, title, ha="center", va="center", weight="bold")
        axes.text(x, y - 0.25, text, ha="center", va="center", size=8.5)

    def path(points, colour):
        axes.plot(*np.transpose(points[:-1]), color=colour, lw=1.8, zorder=0)
        arrow = {"arrowstyle": "-|>", "color": colour, "lw": 1.8, "shrinkA": 0, "shrinkB": 0}
        axes.annotate("", points[-1], points[-2], arrowprops=arrow)

    slant = np.array([-1, 2]) / 5**0.5
    for x, length in ((2.0, 2.9), (5.6, 2.9)):
        path([(x, 4.6) + length * slant, (x, 4.6) + 0.3 * slant], ORANGE)
        axes.add_patch(Circle((x, 4.6), 0.3, fc="white", ec="black", lw=1.5))
    front = np.array([5.6, 4.6]) + 3.6 / 5**0.5 * slant
    axes.plot(*np.transpose([(2.0, 4.6), front]), ":", color=GREY)
    axes.plot(*np.transpose([(5.6, 4.6) + 0.3 * slant, front]), color=RED, lw=3.5)
    axes.text(5.55, 5.5, "Extra path, which the air\nand vibration keep changing", color=RED, size=9)
    axes.text(1.3, 6.9, "Light from a star", color=ORANGE)
    axes.text(3.8, 4.3, "Two telescopes", ha="center", size=9)
    path([(2.0, 4.3), (2.0, 3.3)], ORANGE)
    path([(3.5, 2.6), (5.7, 2.6)], ORANGE)
    path([(5.9, 4.6), (7.2, 4.6), (7.2, 3.3)], ORANGE)
    path([(8.7, 2.6), (9.7, 2.6)], ORANGE)
    path([(12.7, 2.6), (13.9, 2.6)], BLUE)
    path([(15.4, 1.9), (15.4, 0.7), (2.0, 0.7), (2.0, 1.9)], BLUE)
    box(2.0, 2.6, "Delay line", "adds as much path", "black")
    box(7.2, 2.6, "Combiner", "makes the fringes", "black")
    box(11.2, 2.6, "Camera", "counts the photons", "black")
    box(15.4, 2.6, "Daemon", "measures the error", BLUE)
    axes.text(13.3, 3.45, "Counts", ha="center", color=BLUE, size=9)
    axes.text(8.7, 0.9, "Where to go next, about a thousand times a second", ha="center", color=BLUE, size=9)
    return figure


def white_light():
    figure, (colours, white) = panels(2, 1, 4.6, sharex=True)
    opd_nm = np.linspace(-3000, 3000, 1500)
    for wavelength_nm, colour in ((500, BLUE), (640, GREEN), (900, RED)):
        colours.plot(opd_nm, 1 + np.cos(2 * np.pi * opd_nm / wavelength_nm), colour, lw=1, label=f"{wavelength_nm} nm")
    colours.set(title="Each colour has fringes of its own, and they agree only at zero", ylabel="Brightness")
    colours.set_ylim(0, 2.6)
    colours.legend(ncols=3, loc="upper right", frameon=False, borderaxespad=0)
    phasor = np.exp(2j * np.pi * np.outer(opd_nm, np.linspace(1 / 900, 1 / 500, 200))).mean(axis=1)
    white.plot(opd_nm, 1 + phasor.real, "black", lw=1.2)
    white.plot(opd_nm, 1 + np.outer(np.abs(phasor), [-1, 1]), "--", color=ORANGE, lw=1)
    for text, at, place in [
        ("The central fringe", (0, 2), (-2100, 1.85)),
        ("The envelope", (480, 1.73), (1000, 1.85)),
        ("A sidelobe", (1610, 1.22), (2100, 1.6)),
    ]:
        white.annotate(text, at, place, arrowprops={"arrowstyle": "->", "color": GREY})
    title = "All the colours together make the white-light fringe"
    white.set(title=title, xlabel="Optical path difference (nm)", ylabel="Brightness")
    return figure


def strokes():
    figure, (ramp, counts) = panels(2, 1, 4.6, sharex=True)
    times = np.linspace(0, 3, 2400, endpoint=False)
    path_nm, opds_nm = 900 * (times % 1 - 0.5), np.array([0, 0, 150])
    light = 100 * (1 + 0.9 * np.sin(2 * np.pi * (path_nm + opds_nm[times.astype(int)]) / 700))
    ramp.plot(times, path_nm, ORANGE)
    ramp.set(title="The modulator ramps the path, and each ramp is a stroke", ylabel="Modulator (nm)")
    counts.bar((np.arange(24) + 0.5) / 8, light.reshape(24, -1).mean(axis=1), 0.11, color=BLUE, alpha=0.45)
    counts.plot(np.where(np.diff(path_nm, prepend=-1e3) < 0, np.nan, times), light, "black", lw=1)
    for number, opd_nm in enumerate(opds_nm):
        counts.text(number + 0.5, 205, f"The OPD is {opd_nm} nm", ha="center")
        for axes in (ramp, counts):
            axes.axvline(number, color=GREY, ls=":")
    title = "The camera counts the light (line) in eight bins (bars)"
    counts.set(title=title, xlabel="Time (ms)", ylabel="Electrons", xlim=(0, 3), ylim=(0, 230))
    return figure


def group_delay():
    figure, (one, all_of_them) = panels(1, 2, 3.4, sharey=True)
    middle_nm, per_um = 640, np.linspace(1 / 0.9, 1 / 0.5, 400)

    def wrapped(turns):
        degrees = 360 * ((turns + 0.5) % 1 - 0.5)
        return np.where(np.abs(np.diff(degrees, prepend=degrees[0])) > 180, np.nan, degrees)

    opd_nm = np.linspace(-800, 1000, 900)
    one.plot(opd_nm, wrapped(opd_nm / middle_nm), "black", lw=1)
    one.set(title=f"At {middle_nm} nm, three OPDs look alike", xlabel="OPD (nm)", ylabel="Phase (degrees)")
    for own_nm, colour in ((100 - middle_nm, RED), (100, GREEN), (100 + middle_nm, BLUE)):
        one.plot(own_nm, 360 * 100 / middle_nm, "o", color=colour)
        all_of_them.plot(per_um, wrapped(own_nm * per_um / 1000), colour, label=f"OPD {own_nm} nm")
    all_of_them.axvline(1000 / middle_nm, color=GREY, ls=":")
    all_of_them.set(title="Across the band, their slopes differ", xlabel="1 / wavelength (per µm)")
    all_of_them.legend(loc="lower center", framealpha=1, fontsize=9)
    return figure


def states():
    def close_late(exposure, tracker):
        if exposure.stroke == 150:
            tracker.command("close")
        return exposure

    bench = Bench({"instrument": {"channels": 4}, "control": {"closed": False, "max_step_nm": 300}})
    run = bench.run(1300, alter=close_late, flux_e=bench.flux(6), start_nm=9000.0, dropouts=[[0.8, 0.2]])
    figure, axes = panels(1, 1, 3.6)
    for state, group in groupby(enumerate(run.state), lambda pair: pair[1]):
        first, *_ = spell = [number for number, _ in group]
        axes.axvspan(first, first + len(spell), color=STATES[state], alpha=0.25, lw=0, label=state)
    axes.plot(run.external_nm / 1000, color=ORANGE, lw=3, label="Where the fringe is")
    axes.plot(run.setpoint_nm / 1000, "black", lw=1, label="Where the line is sent")
    axes.set(xlabel="Stroke", ylabel="Path (µm)", xlim=(0, 1300), title="The loop closes, and later a cloud passes")
    named = dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
    figure.legend(named.values(), named, loc="outside right center", frameon=False)
    return figure


def flags():
    bench = Bench({"instrument": {"channels": 8}, "average": {"strokes": 250}})
    fault = {"kind": "metrology_jump", "start_s": 2.1, "seconds": 1.0, "size": 316}
    run = bench.run(5000, flux_e=bench.flux(10), faults=[fault])
    figure, axes = panels(1, 1, 3.2)
    averages = [average for average in run.averages() if average["delay_nm"] is not None]
    for flagged, style, label in ((False, "o", "No flag: use it"), (True, "x", "Flagged: leave it out")):
        own = [average for average in averages if bool(average["flags"]) == flagged]
        firsts = np.array([average["first_stroke"] for average in own])
        truths_nm = [run.external_nm[first:][:250][run.tracking[first:][:250]].mean() for first in firsts]
        errors_nm = np.subtract([average["delay_nm"] for average in own], truths_nm)
        axes.plot((firsts + 125) / 1000, errors_nm, style, color=RED if flagged else GREEN, label=label)
    axes.axvspan(2.1, 3.1, color=GREY, alpha=0.15, lw=0, label="The metrology reads 316 nm too much")
    axes.set(xlabel="Time (s)", ylabel="Error of the delay (nm)", title="Each point is one window of 250 strokes")
    axes.legend(frameon=False, loc="upper left")
    return figure


PICTURES = {
    f"{draw.__name__.replace('_', '-')}.png": draw
    for draw in (interferometer, white_light, strokes, group_delay, states, flags)
}

if __name__ == "__main__":
    for name, draw in PICTURES.items():
        draw().savefig(FOLDER / name, dpi=110, metadata={"Software": None})
