"""The `[simulator]` section of the configuration."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import AfterValidator, Field, model_validator

from sim_camera.faults import Fault
from sim_camera.flaws import Flaws
from tracker import limits
from tracker.config.schema import Section, Target, key
from tracker.config.settings import Settings, load
from tracker.config.validation import validate
from tracker.errors import InputError
from tracker.files.times import unix_s

Positive = Annotated[float, Field(gt=0, le=1e9)]
Triple = Annotated[list[Positive], Field(min_length=3, max_length=3)]
Pair = Annotated[list[Annotated[float, Field(ge=-1e9, le=1e9)]], Field(min_length=2, max_length=2)]
Shipped = Literal["science", "guide", "guided", "array", "night", "lab", "observatory"]
SHIPPED = get_args(Shipped)
LAMP_E = 20_000.0  # a bin: one stroke is then good to under a per cent

# Noise-driven oscillators: frequency in Hz, damping ratio, rms in nm.
CALM = [[0.05, 1.5, 150.0], [24.0, 0.002, 20.0], [47.0, 0.002, 15.0]]
DRIFT = [[0.3, 1.5, 1000.0]]
LAB = [*DRIFT, [24.0, 0.002, 40.0], [47.0, 0.002, 30.0], [96.0, 0.001, 20.0]]
SKY = [
    [1.0, 1.5, 3000.0],
    [18.0, 0.003, 60.0],
    [24.0, 0.002, 80.0],
    [47.0, 0.002, 50.0],
    [78.0, 0.001, 30.0],
    [96.0, 0.001, 25.0],
]
# A sound delay line that is not ideal, with all the flaws of a piezo and of a carriage at once.
ORDINARY_LINE: dict[str, Any] = {
    "resonance": [400.0, 0.4],
    "hysteresis": 0.1,
    "creep": 0.01,
    "following_error": [[2.0, 0.7, 20.0]],
}


def _check_time(text: str) -> str:
    unix_s(text)
    return text


class Telescope(Section):
    start_nm: float | None = key(None, "In place of the scene's", ge=-1e6, le=1e6)
    speed_nm_s: float | None = key(None, "Likewise", ge=-1e9, le=1e9)
    modes: list[Triple] | None = key(None, "Likewise")
    steps: list[Pair] | None = key(None, "Likewise")
    dropouts: list[Pair] | None = key(None, "Likewise")
    air_m: float | None = key(None, "Likewise", ge=-1000, le=1000)
    vapour_nm: float | None = key(None, "Likewise", ge=0, le=1e6)
    slide_nm_s: float | None = key(None, "Likewise", ge=-1e6, le=1e6)


class Star(Section):
    diameter_mas: float = key(0.0, "Of a uniform disc", ge=0, le=1000)
    companion: float = key(0.0, "A point source's flux, over the disc's", ge=0, le=1000)
    companion_mas: Pair = key([0.0, 0.0], "Its place, east and north of the disc")


class Slew(Section):
    start_s: float = key(..., "When the light becomes this star's", ge=0, le=1e9)
    star: Star = key(Star(), "By default a point")
    flux_e: float | None = key(None, "In place of the last star's", ge=0, le=1e12)
    target: Target | None = key(None, "Its place, as in `[target]`. Only `observe` also tells the tracker")
    skipped_s: float = key(0.0, "Time that passes before it, on the clock of start_utc", ge=0, le=1e6)


class Image(Section):
    width: int = key(128, "Pixels along the spectra", ge=3, le=4096)
    height: int = key(16, "Pixels across them", ge=3, le=4096)
    blur_pixels: float = key(0.8, "The rms width of a spectrum", ge=0.1, le=100)
    hot_pixels: int = key(0, "How many there are, at fixed random places", ge=0)
    hot_e: Positive = key(2000.0, "Their dark current, in an exposure")


class Scene(Section):
    seed: int = key(0, "Seeds all that is random", ge=0)
    flux_e: float = key(20.0, "Electrons a bin in the average channel", ge=0, le=1e12)
    visibility: float = key(0.9, "The fringe's contrast", ge=0, le=1)
    visibilities: list[Annotated[float, Field(ge=0, le=1)]] | None = key(
        None, "In an array: one for each baseline instead"
    )
    contrast_drift: float = key(0.0, "The most of that contrast that a baseline loses as time goes by", ge=0, le=1)
    contrast_drift_s: Positive = key(20_000.0, "The period of that loss, in which each baseline has its own phase")
    phases_rad: list[Annotated[float, Field(ge=-10, le=10)]] | None = key(
        None, "For each baseline, a phase that the instrument adds on the sky, and a lamp does not show"
    )
    start_utc: Annotated[str, AfterValidator(_check_time)] | None = key(
        None, 'When the scene begins, such as "2026-01-15T02:00:00". By default the sky follows the real clock'
    )
    beams: list[Annotated[float, Field(ge=0, le=1000)]] | None = key(
        None, "Each telescope's light, over flux_e. One baseline has two. By default they are equal"
    )
    star: Star = key(Star(), "A resolved star, as site.stations_m see it at the start")
    slews: list[Slew] = key([], "Changes to other stars", max_length=1000)
    air_m: float = key(0.0, "Dry air in the arm, at 744 hPa, with its group delay taken out", ge=-1000, le=1000)
    vapour_nm: float = key(0.0, "The rms slide of the fringes under their envelope, from water vapour", ge=0, le=1e6)
    vapour_s: Positive = key(5.0, "The time in which that comes and goes")
    slide_nm_s: float = key(0.0, "A steady slide, as when a delay line moves in air", ge=-1e6, le=1e6)
    scintillation: float = key(0.0, "The rms of the flux's logarithm", ge=0, le=3)
    scintillation_s: Positive = key(0.02, "Its correlation time")
    speckle: float = key(0.0, "The share of each arm's light that is speckle, so that it fades by itself", ge=0, le=1)
    speckle_s: Positive = key(0.01, "How long a speckle lives")
    dropouts: list[Pair] = key([], "Darkness, as [start, duration] in seconds")
    clock_steps: list[Pair] = key([], "In `run`: steps of the camera's clock, as [when, by how much] in seconds")
    cosmic_ray_hz: float = key(0.0, "Hits a second", ge=0, le=1e6)
    cosmic_ray_e: Positive = key(2000.0, "Electrons in a hit")

    start_nm: float = key(0.0, "The OPD at the start, with the delay line at 0", ge=-1e6, le=1e6)
    speed_nm_s: float = key(0.0, "A steady motion of the fringe, as the sky's turning gives", ge=-1e9, le=1e9)
    feedforward: bool = key(False, "Whether frames carry that motion as feedforward_nm")
    within_stroke: bool = key(True, "Whether the path, the line and the flux move during a stroke")
    modes: list[Triple] = key(LAB, "Drift and vibration, as oscillators [Hz, damping ratio, rms nm]")
    atmosphere_nm: float = key(0.0, "Atmospheric piston, rms", ge=0, le=1e6)
    atmosphere_hz: Positive = key(0.3, "Its knee: wind speed over outer scale")
    spectrum: str | None = key(None, "A .npy or text table of Hz and power, whose shape a vibration takes")
    spectrum_nm: Positive = key(150.0, "That vibration's rms")
    path: str | None = key(None, "A .npy or text column of OPDs in nm, one a stroke, played forward and back")
    steps: list[Pair] = key([], "OPD steps, as [seconds, nm]")

    delay_strokes: Annotated[int, Field(ge=1, le=2 * limits.DELAY_STROKES)] | None = key(
        None, "The delay line's true delay; by default control.delay_strokes"
    )
    late_share: float = key(0.0, "The share of the corrections that a busy computer holds up", ge=0, le=0.5)
    late_strokes: float = key(5.0, "For how long it holds them up at a time, on average", ge=1, le=1e6)
    bandwidth_hz: Positive | None = key(None, "A first-order lag after that delay")
    response: list[float] | None = key(None, "An impulse response after that delay, one value a stroke")
    resonance: Annotated[list[Positive], Field(min_length=2, max_length=2)] | None = key(
        None, "A mode of the line's mount that each move rings, as [Hz, damping ratio]"
    )
    hysteresis: float = key(0.0, "The share by which a small move falls short after a reversal", ge=0, le=0.9)
    hysteresis_nm: Positive = key(2000.0, "How far the line must go on, before its moves are whole again")
    creep: float = key(
        0.0, "The share of a move that comes late, evenly over the decades from 10 ms to 10 s", ge=0, le=0.9
    )
    following_error: list[Triple] = key([], "The line's own wander, as oscillators [Hz, damping ratio, rms nm]")
    travel_nm: Positive | None = key(None, "The delay line stops at ± this")
    metrology: bool = key(True, "Whether frames carry delay_line_nm")
    metrology_sampled: bool = key(
        False, "Whether a reading is taken late in its stroke, when the line has settled further"
    )
    metrology_share: float = key(1.0, "The share of the strokes, at random, that have a reading", ge=0, le=1)

    telescopes: dict[str, Telescope] = key({}, "In an array: what differs for a telescope, by its name")
    flaws: Flaws = key(Flaws(), "How the instrument differs from its configuration")
    faults: list[Fault] = key([], "Faults to rehearse", max_length=64)

    frames: Literal["stroke", "bin"] = key("stroke", "What each message holds")
    image: Image | None = key(None, "Send images like these. Without it, a detector.pixel_map also gives images")
    dtype: Literal["<u2", "<u4", "<i4", "<f4", "<f8"] = key("<f4", "Integer types digitise and saturate")
    secret_key: str | None = key(None, "The camera's `.key_secret` file. Turns CURVE on for frames")
    clients: str | None = key(None, "A folder with the `.key` file of each subscriber that may connect")
    tracker_key: str | None = key(None, "The tracker's `.key` file. Turns CURVE on for corrections")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if bool(self.secret_key) != bool(self.clients) or (self.tracker_key and not self.secret_key):
            raise ValueError("secret_key and clients must be set together, and tracker_key needs them")
        if self.response is not None and abs(sum(self.response) - 1) > 0.05:
            raise ValueError("response must add up to 1")
        return self


def scene_of(settings: Settings) -> Scene:
    return validate(Scene, settings.config.simulator, settings.origin, "simulator")


def lamp_scene(scene: Scene, **changes: object) -> Scene:
    """The scene's instrument, with no sky."""
    kept = {key: getattr(scene, key) for key in ("seed", "flaws", "image", "dtype")}
    return Scene.model_validate(kept | {"flux_e": LAMP_E, "modes": CALM} | changes)


def on_star(scene: Scene, name: str) -> Scene:
    """The scene on the star of one of its slews, from the start and for good."""
    slews = {slew.target.name: slew for slew in reversed(scene.slews) if slew.target}
    if name not in slews:
        known = ", ".join(map(repr, reversed(slews))) or "none"
        raise InputError(f"no slew of this scene goes to a star named {name!r}. Its stars are: {known}")
    return scene.model_copy(update={"slews": [slews[name].model_copy(update={"start_s": 0.0})]})


def shipped_path(name: str) -> Path:
    return Path(__file__).parent / "configs" / f"{name}.toml"


def load_named(config: Path | None) -> Settings:
    """A file, or the name of a shipped configuration."""
    if config and str(config) in SHIPPED and not config.exists():
        return load(shipped_path(str(config)))
    return load(config)
