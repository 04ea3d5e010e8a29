"""The subcommands of `fringe-sim`."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from sim_camera.bench import app as bench
from sim_camera.scene import Scene, load_named, scene_of, shipped_path
from tracker.cli.common import new_command, progress_bar
from tracker.config.settings import Settings
from tracker.errors import InputError

app = new_command("A simulated camera, disturbance and delay line for fringe-tracker.")
app.add_typer(bench.app, name="bench")
ConfigOption = Annotated[Path | None, typer.Option("--config", "-c", help="A TOML file, or a shipped one by name.")]
FramesOption = Annotated[Literal["stroke", "bin"] | None, typer.Option(help="What each message holds.")]
GuideOption = Annotated[
    Path | None, typer.Option(help="Also run a guide interferometer with this configuration, whose path is shared.")
]
BeamOption = Annotated[int | None, typer.Option(min=1, help="Open only this beam's shutter, counted from 1.")]
SeedOption = Annotated[int | None, typer.Option(min=0, help="In place of simulator.seed.")]


def _scene(settings: Settings, **overrides: Any) -> Scene:
    return scene_of(settings).model_copy(update={key: value for key, value in overrides.items() if value is not None})


def _alone(settings: Settings, beam: int | None) -> list[float] | None:
    count = settings.config.telescope_count
    if beam and beam > count:
        raise InputError(f"--beam must be from 1 to {count}")
    return [float(number == beam) for number in range(1, count + 1)] if beam else None


@app.command()
def run(
    config: ConfigOption = None,
    seconds: Annotated[float | None, typer.Option(min=0, help="Stop after this long.")] = None,
    frames: FramesOption = None,
    seed: SeedOption = None,
    wait: Annotated[bool, typer.Option("--wait", help="Begin only when a tracker has subscribed.")] = False,
    dark: Annotated[bool, typer.Option("--dark", help="Keep the shutter closed.")] = False,
    beam: BeamOption = None,
    truth: Annotated[
        Path | None, typer.Option(help="Save [stroke, external paths and then OPDs] in nm to this new .npy file.")
    ] = None,
    guide: GuideOption = None,
) -> None:
    """Publish counts in real time, with a delay line that follows the corrections."""
    from sim_camera import live

    settings = load_named(config)
    scene = _scene(settings, frames=frames, seed=seed, flux_e=0.0 if dark else None, beams=_alone(settings, beam))
    print(live.run(settings, scene, seconds, wait, truth, load_named(guide) if guide else None))


@app.command()
def play(
    file: Annotated[Path, typer.Argument(help="Counts [stroke, bin, channel] as .npy or FITS, or a recording.")],
    config: ConfigOption = None,
    frames: FramesOption = None,
    stroke_hz: Annotated[float | None, typer.Option(min=0.01, help="In place of modulation.stroke_hz.")] = None,
) -> None:
    """Publish stored counts as frames, once a tracker has subscribed."""
    from sim_camera import live

    settings = load_named(config)
    print(*live.play(file, settings if config else None, _scene(settings, frames=frames), stroke_hz), sep="\n")


@app.command()
def scan(
    output: Annotated[Path, typer.Argument(help="A new .npy file, [sample, channel] in ADU.")],
    config: ConfigOption = None,
    step_nm: Annotated[float, typer.Option(min=0.001, max=1e6, help="The OPD between samples.")] = 50.0,
    samples: Annotated[int, typer.Option(min=32, max=100_000)] = 4000,
    flux_e: Annotated[float, typer.Option(min=0, max=1e12, help="Electrons a sample in the average channel.")] = 2000.0,
    seed: SeedOption = None,
) -> None:
    """Make a long scan through the white-light fringe, for `fringe-tracker calibrate scan`."""
    import numpy as np

    from sim_camera.ccd import Ccd
    from sim_camera.light import Light
    from tracker.files.disk import create

    settings = load_named(config)
    scene = _scene(settings, seed=seed)
    with create(output) as file:
        mean = Light(settings, scene.flaws).scan((np.arange(samples) - samples / 2) * step_nm, flux_e, scene.visibility)
        np.save(file, Ccd(settings.config, scene.dtype, np.random.default_rng(scene.seed)).read(mean))
    print(f"Wrote {samples} samples, {step_nm:g} nm apart, to {output}")


@app.command()
def cube(
    output: Annotated[Path, typer.Argument(help="A new .npy file.")],
    config: ConfigOption = None,
    strokes: Annotated[int, typer.Option(min=1, max=100_000)] = 200,
    dark: Annotated[bool, typer.Option("--dark", help="Keep the shutter closed.")] = False,
    beam: BeamOption = None,
    seed: SeedOption = None,
) -> None:
    """Store strokes as the camera would send them, with the delay line at rest."""
    import numpy as np

    from sim_camera.testbed import Testbed
    from tracker.files.disk import create

    settings = load_named(config)
    testbed = Testbed(settings, _scene(settings, seed=seed, flux_e=0.0 if dark else None, beams=_alone(settings, beam)))
    with create(output) as file:
        np.save(file, [testbed.expose().counts for _ in range(strokes)])
    print(f"Wrote {strokes} strokes to {output}")


@app.command()
def observe(
    folder: Annotated[Path, typer.Argument(help="A new folder, for the calibrations and the recordings.")],
    config: ConfigOption = Path("night"),
    seconds: Annotated[float, typer.Option(min=0.01, max=86_400, help="Of strokes after the last slew.")] = 1.0,
    seed: SeedOption = None,
) -> None:
    """Calibrate on the lamp, and record the scene's stars as a tracker holds them, without waiting for the clock."""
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
    """Start a tracker and a camera, find the fringe, and hold it."""
    from sim_camera import demo as demonstration

    locked = demonstration.demo(load_named(config), seconds, plot, monitor, load_named(guide) if guide else None)
    raise typer.Exit(0 if locked else 1)


@app.command("config")
def print_config(name: Literal["science", "guide", "guided", "array", "night"]) -> None:
    """Print a shipped configuration, to start your own from."""
    print(shipped_path(name).read_text("utf-8"), end="")
