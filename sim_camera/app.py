"""The subcommands of `fringe-sim`."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from sim_camera.bench import app as bench
from sim_camera.scene import Scene, Shipped, lamp_scene, load_named, on_star, scene_of, shipped_path
from tracker.cli.common import new_command, progress_bar
from tracker.config.settings import Settings
from tracker.errors import InputError

app = new_command("A simulated camera and delay line, to try fringe-tracker with no hardware. Begin with `demo`.")
app.add_typer(bench.app, name="bench")
ConfigOption = Annotated[
    Path | None, typer.Option("--config", "-c", help="A TOML file, or a name that `config` knows.")
]
FramesOption = Annotated[
    Literal["stroke", "bin"] | None, typer.Option(help="Whether a message holds a whole stroke, or one bin.")
]
GuideOption = Annotated[
    Path | None, typer.Option(help="Also run a guide interferometer with this configuration, whose path is shared.")
]
BeamOption = Annotated[int | None, typer.Option(min=1, help="Open only this beam's shutter, counted from 1.")]
LampOption = Annotated[bool, typer.Option("--lamp", help="Use the instrument's bright lamp in place of the sky.")]
SeedOption = Annotated[int | None, typer.Option(min=0, help="Another number gives other noise and drift.")]


def _scene(settings: Settings, lamp: bool = False, **overrides: Any) -> Scene:
    scene = lamp_scene(scene_of(settings)) if lamp else scene_of(settings)
    if overrides.get("flux_e") == 0:  # a slew would bring light
        overrides["slews"] = []
    return scene.model_copy(update={key: value for key, value in overrides.items() if value is not None})


def _alone(settings: Settings, beam: int | None) -> list[float] | None:
    count = settings.config.telescope_count
    if beam and beam > count:
        raise InputError(f"--beam must be from 1 to {count}")
    return [float(number == beam) for number in range(1, count + 1)] if beam else None


@app.command()
def run(
    config: ConfigOption = None,
    seconds: Annotated[float | None, typer.Option(min=0, help="Stop after this many seconds.")] = None,
    frames: FramesOption = None,
    seed: SeedOption = None,
    wait: Annotated[bool, typer.Option("--wait", help="Begin only when a tracker has subscribed.")] = False,
    dark: Annotated[bool, typer.Option("--dark", help="Keep the shutter closed.")] = False,
    beam: BeamOption = None,
    truth: Annotated[
        Path | None, typer.Option(help="Save [stroke, external paths and then OPDs] in nm to this new .npy file.")
    ] = None,
    guide: GuideOption = None,
    lamp: LampOption = False,
    star: Annotated[str | None, typer.Option(help="Stay on this star, which one of the scene's slews names.")] = None,
) -> None:
    """Stand in for the camera and the delay line, in real time."""
    from sim_camera import live

    settings = load_named(config)
    if star is not None and (lamp or dark):
        raise InputError("--star cannot go with --lamp or --dark, which shut the sky out")
    scene = _scene(settings, lamp, frames=frames, seed=seed, flux_e=0.0 if dark else None, beams=_alone(settings, beam))
    scene = scene if star is None else on_star(scene, star)
    print(live.run(settings, scene, seconds, wait, truth, load_named(guide) if guide else None))


@app.command()
def play(
    file: Annotated[Path, typer.Argument(help="Counts [stroke, bin, channel] as .npy or FITS, or a recording.")],
    config: ConfigOption = None,
    frames: FramesOption = None,
    stroke_hz: Annotated[float | None, typer.Option(min=0.01, help="In place of modulation.stroke_hz.")] = None,
) -> None:
    """Send stored counts to a daemon, as the camera did."""
    from sim_camera import live

    settings = load_named(config)
    print(*live.play(file, settings if config else None, _scene(settings, frames=frames), stroke_hz), sep="\n")


@app.command()
def scan(
    output: Annotated[Path, typer.Argument(help="A new .npy file, [sample, channel] in ADU.")],
    config: ConfigOption = None,
    step_nm: Annotated[float, typer.Option(min=0.001, max=1e6, help="The OPD between samples.")] = 50.0,
    samples: Annotated[int, typer.Option(min=32, max=100_000, help="How many steps the scan has.")] = 4000,
    flux_e: Annotated[float, typer.Option(min=0, max=1e12, help="Electrons a sample in the average channel.")] = 2000.0,
    seed: SeedOption = None,
) -> None:
    """Store a scan through the fringe, for `calibrate scan`."""
    import numpy as np

    from sim_camera.ccd import Ccd
    from sim_camera.light import Light
    from sim_camera.seeds import seeded
    from tracker.files.disk import create

    settings = load_named(config)
    scene = _scene(settings, seed=seed)
    with create(output) as file:
        mean = Light(settings, scene.flaws).scan((np.arange(samples) - samples / 2) * step_nm, flux_e, scene.visibility)
        np.save(file, Ccd(settings.config, scene.dtype, seeded(scene.seed)).read(mean))
    print(f"Wrote {samples} samples, {step_nm:g} nm apart, to {output}")


@app.command()
def cube(
    output: Annotated[Path, typer.Argument(help="A new .npy file.")],
    config: ConfigOption = None,
    strokes: Annotated[int, typer.Option(min=1, max=100_000, help="How many strokes to store.")] = 200,
    dark: Annotated[bool, typer.Option("--dark", help="Keep the shutter closed.")] = False,
    beam: BeamOption = None,
    seed: SeedOption = None,
    lamp: LampOption = False,
) -> None:
    """Store the camera's counts, with the delay line at rest."""
    import numpy as np

    from sim_camera.testbed import Testbed
    from tracker.files.disk import create

    settings = load_named(config)
    scene = _scene(settings, lamp, seed=seed, flux_e=0.0 if dark else None, beams=_alone(settings, beam))
    testbed = Testbed(settings, scene)
    with create(output) as file:
        np.save(file, [testbed.expose().counts for _ in range(strokes)])
    print(f"Wrote {strokes} strokes to {output}")


@app.command()
def observe(
    folder: Annotated[Path, typer.Argument(help="A new folder, for the calibrations and the recordings.")],
    config: ConfigOption = Path("night"),
    seconds: Annotated[float, typer.Option(min=0.01, max=86_400, help="How long the last star is held.")] = 1.0,
    seed: SeedOption = None,
) -> None:
    """Simulate a whole night's recordings in seconds.

    It calibrates on the lamp, and then records each of the scene's stars as a tracker holds it.
    """
    from sim_camera.bench.observing import observe as observe_night

    settings = load_named(config)
    with progress_bar("Observing", 1.0) as bar:
        files = observe_night(settings, _scene(settings, seed=seed), folder, seconds, bar.reach)
    print(f"Wrote {files} recordings to {folder}")


@app.command()
def demo(
    config: ConfigOption = Path("science"),
    seconds: Annotated[float, typer.Option(min=4, max=86_400, help="How long the camera runs.")] = 10.0,
    plot: Annotated[Path | None, typer.Option(help="A new image file; by default demo.png.")] = None,
    monitor: Annotated[bool, typer.Option("--monitor", help="Also serve the live view.")] = False,
    guide: GuideOption = None,
) -> None:
    """Start a daemon and a camera, find the fringe, and hold it."""
    from sim_camera import demo as demonstration

    locked = demonstration.demo(load_named(config), seconds, plot, monitor, load_named(guide) if guide else None)
    raise typer.Exit(0 if locked else 1)


@app.command("config")
def print_config(
    name: Annotated[Shipped, typer.Argument(help="Which one.")],
) -> None:
    """Print a shipped configuration, to start your own from."""
    print(shipped_path(name).read_text("utf-8"), end="")
