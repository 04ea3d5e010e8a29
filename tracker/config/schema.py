"""The configuration's keys, defaults and ranges."""

import math
from itertools import combinations
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from tracker import limits
from tracker.config.addresses import check_endpoint, host_and_port, is_local

Wavelength = Annotated[float, Field(ge=10, le=1e6)]
Band = Annotated[list[Wavelength], Field(min_length=2, max_length=2)]
Position = Annotated[float, Field(ge=-1e6, le=1e6)]
Bias = Annotated[float, Field(ge=-1e9, le=1e9)]
Gain = Annotated[float, Field(ge=1e-9, le=1e6)]
Noise = Annotated[float, Field(ge=0, le=1e9)]
Excess = Annotated[float, Field(ge=1, le=1e6)]
Name = Annotated[str, Field(min_length=1, max_length=32)]
Saturation = Annotated[float, Field(gt=0)]


def key(default: Any, description: str, **bounds: Any) -> Any:
    return Field(default, description=description, **bounds)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)


class Curve(Section):
    """A curve file, with the settings that settle an ambiguous one."""

    file: str = key(..., "The file")
    column: Annotated[int, Field(ge=0)] | str | None = key(None, "The values: an index from 0, or a name")
    wavelength_column: Annotated[int, Field(ge=0)] | str | None = key(None, "The wavelengths, likewise")
    wavelength_unit: Literal["nm", "um", "angstrom"] | None = key(None, "The wavelengths' unit")
    sheet: str | None = key(None, "The sheet's name, in a workbook with several tables")
    decimal: Literal[".", ","] | None = key(None, "The decimal mark")

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, value: Any) -> Any:
        return {"file": value} if isinstance(value, str) else value


class TelescopeArray(Section):
    telescopes: Annotated[list[Name], Field(min_length=2, max_length=limits.TELESCOPES)] | None = key(
        None, "Their names. Each has a delay line. Without this key there is one baseline, with one line"
    )
    baselines: list[Annotated[list[Name], Field(min_length=2, max_length=2)]] | None = key(
        None, "Pairs of telescopes, in the frame's order. By default every pair: AB, AC, BC"
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        names, pairs = self.telescopes or [], self.baselines
        if len(set(names)) != len(names):
            raise ValueError("telescopes must have different names")
        if pairs is None:
            return self
        if unknown := {name for pair in pairs for name in pair} - set(names):
            raise ValueError(f"baselines names {sorted(unknown)}, and telescopes does not")
        if len({frozenset(pair) for pair in pairs if pair[0] != pair[1]}) != len(pairs):
            raise ValueError("baselines must each join two telescopes, and no two the same ones")
        joined = set(names[:1])
        for _ in names:
            joined |= {name for pair in pairs if joined & set(pair) for name in pair}
        if not names or joined != set(names):
            raise ValueError(f"baselines must join all the telescopes, and leaves out {sorted(set(names) - joined)}")
        return self


class Site(Section):
    name: Name | None = key(None, "The observatory or array")
    observer: Annotated[str, Field(min_length=1, max_length=60)] | None = key(None, "Who observes")
    latitude_deg: Annotated[float, Field(ge=-90, le=90)] | None = key(None, "Geodetic, north positive")
    longitude_deg: Annotated[float, Field(ge=-180, le=360)] | None = key(None, "East positive")
    height_m: float = key(0.0, "The height above the Earth's reference ellipsoid", ge=-1000, le=10_000)
    stations_m: dict[Name, Annotated[list[Position], Field(min_length=3, max_length=3)]] = key(
        {}, "East, north and up for each telescope, by name. One baseline has any two names, its first arm first"
    )
    diameter_m: Annotated[float, Field(gt=0, le=1000)] | None = key(None, "The diameter of each telescope")


class Target(Section):
    name: Annotated[str, Field(min_length=1, max_length=60)] | None = key(None, "The star")
    ra_deg: Annotated[float, Field(ge=0, lt=360)] | None = key(None, "Its right ascension, in the ICRS")
    dec_deg: Annotated[float, Field(ge=-90, le=90)] | None = key(None, "Declination")
    diameter_mas: Annotated[float, Field(ge=0, le=1000)] | None = key(
        None, "Of a uniform disc. A star that has one is a calibrator, and 0 is a point"
    )


class Instrument(Section):
    band_nm: Band = key([450.0, 950.0], "The shortest and longest wavelength")
    channels: int = key(
        80, "How many there are. They are equally wide in wavenumber, and 0 is the bluest", ge=1, le=limits.CHANNELS
    )
    passbands_nm: Annotated[list[Band], Field(min_length=1, max_length=limits.CHANNELS)] | None = key(
        None, "Each channel's two ends, in place of the keys above. Equal ends are a laser"
    )
    throughput: list[Curve] = key([], "Curves that are multiplied: quantum efficiency, filters", max_length=32)
    leakage: float = key(0.0, "The share of a channel's light that goes to each neighbour", ge=0, lt=0.5)
    dispersion: list[Annotated[float, Field(ge=-1e12, le=1e12)]] = key(
        [0.0, 0.0, 0.0],
        "f0 in rad, f1 in nm and f2 in nm². They add f0 + f1 κ + f2 κ²/2 to the phase, for κ = k less mid-band's k",
        min_length=3,
        max_length=3,
    )
    bad_channels: list[Annotated[int, Field(ge=0)]] = key([], "Channels that get no weight")
    calibration: str | None = key(None, "A file from `calibrate sweep` or `scan`, in place of modelled responses")

    @property
    def channel_count(self) -> int:
        return len(self.passbands_nm) if self.passbands_nm else self.channels

    @property
    def span_nm(self) -> tuple[float, float]:
        edges = [edge for band in self.passbands_nm or [self.band_nm] for edge in band]
        return min(edges), max(edges)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.band_nm[0] > self.band_nm[1]:
            raise ValueError("band_nm must give the shorter wavelength first")
        if any(short > long for short, long in self.passbands_nm or []):
            raise ValueError("passbands_nm must give each band's shorter wavelength first")
        if any(channel >= self.channel_count for channel in self.bad_channels):
            raise ValueError(f"bad_channels must be from 0 to {self.channel_count - 1}")
        if len(set(self.bad_channels)) == self.channel_count:
            raise ValueError("bad_channels must leave at least one channel")
        return self


class Source(Section):
    temperature_k: Annotated[float, Field(ge=100, le=1e7)] | None = key(
        None, "That of a black body. With no source, equal ranges of wavenumber get equal photons"
    )
    spectrum: Curve | None = key(None, "The star's spectrum")
    spectrum_units: Literal["energy", "photons", "ab_mag"] | None = key(
        None, "Energy or photons per unit wavelength, or AB magnitudes. By default the file's own, or else energy"
    )
    resolved: bool | None = key(
        None, "Whether to learn a phase in each channel, as a resolved star or air gives. By default, only in arrays"
    )

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.temperature_k and self.spectrum:
            raise ValueError("set temperature_k or spectrum, not both")
        return self


class Modulation(Section):
    kind: Literal["ramp", "step", "static"] = key(
        "ramp", "Whether the modulator moves during a bin. Static: there is none, and the bins are a combiner's outputs"
    )
    waveform: Literal["sawtooth", "triangle"] = key(
        "sawtooth", "With a triangle, odd strokes pass through the same bins backward"
    )
    bins: int = key(8, "Exposures in a stroke", ge=3, le=limits.BINS)
    stroke_nm: float = key(900.0, "How far the modulator changes the path in a stroke", gt=0, le=1e6)
    centre_nm: Position = key(0.0, "The OPD that the modulator adds in the middle of a stroke")
    stroke_hz: float = key(1000.0, "Strokes a second", ge=0.01, le=1e6)
    positions_nm: list[Position] | None = key(None, "Measured bin centres, in place of even ones")
    durations: list[Annotated[float, Field(ge=1e-9, le=1e9)]] | None = key(
        None, "Each bin's relative exposure. A ramp's bin covers that share of stroke_nm"
    )
    phases_rad: list[Annotated[float, Field(ge=-1e6, le=1e6)]] | None = key(
        None, "A static combiner's phase shifts. By default, even steps round the circle"
    )

    @property
    def phases(self) -> list[float]:
        return self.phases_rad or [2 * math.pi * output / self.bins for output in range(self.bins)]

    @model_validator(mode="after")
    def _one_a_bin(self) -> Self:
        for name, values in (
            ("positions_nm", self.positions_nm),
            ("durations", self.durations),
            ("phases_rad", self.phases_rad),
        ):
            if values is not None and len(values) != self.bins:
                raise ValueError(f"{name} must have one value for each of {self.bins} bins, not {len(values)}")
        if self.phases_rad and self.kind != "static":
            raise ValueError('phases_rad needs kind = "static"')
        if self.kind == "static" and (self.positions_nm or self.centre_nm or self.waveform != "sawtooth"):
            raise ValueError("a static combiner has no positions_nm, centre_nm or waveform: give phases_rad instead")
        return self


class Detector(Section):
    bias_adu: Bias | list[Bias] = key(0.0, "Counts with no light")
    gain_e_per_adu: Gain | list[Gain] = key(1.0, "Electrons = (counts - bias_adu) × this")
    read_noise_e: Noise | list[Noise] = key(1.0, "The noise of one count in the dark, in electrons rms")
    excess_noise: Excess | list[Excess] = key(
        1.0, "The variance is this × electrons + read noise². It is 2 for a camera that multiplies electrons"
    )
    saturation_adu: Saturation | list[Saturation] | None = key(
        None, "Samples at or above this, or an integer type's largest value, get no weight"
    )
    dark: str | None = key(None, "A file from `calibrate dark`, in place of bias_adu and read_noise_e")
    pixel_map: str | None = key(
        None, "An image of integers, as .npy or FITS: the sample that each pixel adds to, or -1. Frames are then images"
    )


class Control(Section):
    closed: bool = key(True, "Whether the loop starts closed; false measures only")
    kind: Literal["predictive", "integrator"] = key("predictive", "Whether to predict the path, or only to follow it")
    gain: float = key(
        0.5,
        "The share of the OPD that an integrator corrects. It is kept under 3/4 of what would oscillate",
        gt=0,
        lt=2,
    )
    delay_strokes: int = key(
        2, "The answer to stroke n is in force during stroke n + this", ge=1, le=limits.DELAY_STROKES
    )
    limit_nm: float = key(100_000.0, "No setpoint lies beyond ± this", gt=0, le=1e12)
    max_step_nm: float = key(1000.0, "No setpoint is further than this from the one before", gt=0, le=1e12)
    forecast_strokes: int = key(
        0,
        "Further setpoints in each correction. Set it only if the controller follows them",
        ge=0,
        le=limits.FORECAST_STROKES,
    )
    metrology_tolerance_nm: float | None = key(
        None, "If set, the delay is flagged when delay_line_nm lies further than this from the setpoints", ge=0, le=1e12
    )
    metrology_sampled: bool | None = key(
        None,
        "Whether readings are of moments, and not means over their strokes. By default, if endpoints.metrology is set",
    )
    state_file: str | None = key(None, "Where the last setpoints are kept. By default, in the daemon's own memory")


class Feedforward(Section):
    corrections: str | None = key(None, "A guide tracker's endpoint, whose setpoints are fed forward")
    gain: float = key(1.0, "What they are multiplied by", ge=-1000, le=1000)
    guide_key: str | None = key(None, "The guide's `.key` file, if it uses CURVE. Needs access.secret_key")
    coherence_strokes: int = key(
        256,
        "While anything is fed forward: for how long the rest of the path holds still to a fraction of a fringe",
        ge=1,
        le=10_000,
    )

    @field_validator("corrections")
    @classmethod
    def _zeromq(cls, value: str | None) -> str | None:
        return value if value is None else check_endpoint(value)


class Search(Section):
    range_nm: float = key(
        50_000.0, "How far to search, to each side of where the fringe was last tracked, or of the start", ge=0, le=1e9
    )
    false_alarm: float = key(1e-7, "The chance in a stroke that noise starts a verification", ge=1e-30, le=0.01)


class Average(Section):
    strokes: int = key(1000, "How many strokes a window has", ge=1, le=10**9)
    tolerance_nm: float = key(1.0, "A misfit is flagged when it is significant, and larger than this", ge=0, le=1e12)


class Endpoints(Section):
    frames: str = key(
        "tcp://127.0.0.1:5550", "The camera binds PUB, and the tracker connects. It may also be `shm://NAME`"
    )
    frame_offset: int = key(0, "Which image of a stream, counted from 0, is the first bin of a stroke")
    setpoints: str | None = key(None, "A stream, `shm://NAME`, that gets each answer before the correction is sent")
    setpoints_dao: bool = key(False, "Make that stream for programs whose ImageStreamIO was built with DAO_COMPAT")
    metrology: str | None = key(
        None, "Readings of the lines from another process than the camera's, which binds PUB. Or a stream"
    )
    corrections: str = key("tcp://127.0.0.1:5551", "The tracker binds PUB")
    telemetry: str = key("tcp://127.0.0.1:5552", "The tracker binds PUB")
    commands: str = key(
        "ipc://@fringe-tracker", "The tracker binds, and clients use REQ. `ipc://@NAME` admits only its user and root"
    )
    metrics: str = key("127.0.0.1:9550", "HTTP: /metrics and /healthz")

    @field_validator("corrections", "telemetry", "commands")
    @classmethod
    def _zeromq(cls, value: str) -> str:
        return check_endpoint(value)

    @field_validator("frames", "metrology")
    @classmethod
    def _either(cls, value: str | None) -> str | None:
        return value if value is None else check_endpoint(value, ("tcp", "ipc", "shm"))

    @field_validator("setpoints")
    @classmethod
    def _stream(cls, value: str | None) -> str | None:
        return value if value is None else check_endpoint(value, ("shm",))

    @field_validator("metrics")
    @classmethod
    def _http(cls, value: str) -> str:
        host_and_port(value)
        return value

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        sockets = self.frames, self.corrections, self.telemetry, self.commands, f"tcp://{self.metrics}"
        used = [endpoint.removesuffix(".im.shm") for endpoint in (*sockets, self.setpoints, self.metrology) if endpoint]
        if len(set(used)) < len(used):
            raise ValueError("each endpoint must differ from the others, since each is a socket of its own")
        return self


class Recording(Section):
    folder: str = key("recordings", "Where recordings go")
    on_start: bool = key(False, "Whether to record from the start")
    rotate_mb: float = key(1000.0, "The size at which the next file begins", ge=0.01, le=1e6)
    lock_loss_s: float = key(0.0, "Seconds to save before each loss of lock; 0 saves none", ge=0, le=60)


class Access(Section):
    secret_key: str | None = key(None, "This program's `.key_secret` file. Turns CURVE on for the sockets it binds")
    clients: str | None = key(None, "A folder with the `.key` file of each client that may connect")
    camera_key: str | None = key(None, "The camera's `.key` file. Turns CURVE on for frames")
    metrology_key: str | None = key(None, "Likewise for endpoints.metrology")
    folders: list[str] = key([], "The only folders from which a command may load files")

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if bool(self.secret_key) != bool(self.clients):
            raise ValueError("secret_key and clients must be set together, since a key alone would admit anyone")
        for name in ("camera_key", "metrology_key"):
            if getattr(self, name) and not self.secret_key:
                raise ValueError(f"{name} needs secret_key")
        return self


class Realtime(Section):
    cpus: list[Annotated[int, Field(ge=0, le=4095)]] = key([], "Pins the loop to these CPUs")
    priority: int = key(0, "The loop's real-time priority. With 0 it is an ordinary program", ge=0, le=98)
    lock_memory: bool = key(False, "Keeps the loop's pages in RAM")
    busy_poll: bool = key(False, "Spins for frames instead of sleeping; takes a whole CPU")


class Service(Section):
    name: str = key("default", "The baseline's name, in metrics and telemetry", min_length=1, max_length=100)


class Config(Section):
    array: TelescopeArray = TelescopeArray()
    instrument: Instrument = Instrument()
    source: Source = Source()
    modulation: Modulation = Modulation()
    detector: Detector = Detector()
    control: Control = Control()
    feedforward: Feedforward = Feedforward()
    search: Search = Search()
    average: Average = Average()
    endpoints: Endpoints = Endpoints()
    recording: Recording = Recording()
    access: Access = Access()
    realtime: Realtime = Realtime()
    service: Service = Service()
    site: Site = Site()
    target: Target = Target()
    camera: dict[str, Any] = key({}, "Read and checked by `fringe-tracker camera` alone", exclude=True)
    drive: dict[str, Any] = key({}, "Read and checked by `fringe-tracker drive` alone", exclude=True)
    simulator: dict[str, Any] = key({}, "Read and checked by fringe-sim alone", exclude=True)

    @property
    def shape(self) -> tuple[int, ...]:
        """A stroke's [bin, channel], or for an array [bin, baseline, channel]."""
        return self.modulation.bins, *[len(self.pairs)] * self.is_array, self.instrument.channel_count

    @property
    def image_rows(self) -> int:
        """The exposures in one stroke."""
        return 1 if self.modulation.kind == "static" else self.modulation.bins

    @property
    def sample_count(self) -> int:
        """In one exposure."""
        return math.prod(self.shape) // self.image_rows

    @property
    def is_array(self) -> bool:
        return self.array.telescopes is not None

    @property
    def is_resolved(self) -> bool:
        return self.is_array if self.source.resolved is None else self.source.resolved

    @property
    def is_metrology_sampled(self) -> bool:
        sampled = self.control.metrology_sampled
        return self.endpoints.metrology is not None if sampled is None else sampled

    @property
    def telescope_names(self) -> list[str]:
        """One baseline has two telescopes with no names, and only the second has a delay line."""
        return self.array.telescopes or ["", ""]

    @property
    def telescope_count(self) -> int:
        return len(self.telescope_names)

    @property
    def moving_telescopes(self) -> list[int]:
        return list(range(self.telescope_count)) if self.is_array else [1]

    @property
    def line_names(self) -> list[str]:
        return [self.telescope_names[t] for t in self.moving_telescopes]

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """Each baseline's first and second telescope."""
        index = self.telescope_names.index
        named = [(index(first), index(second)) for first, second in self.array.baselines or []]
        return named or list(combinations(range(self.telescope_count), 2))

    @property
    def baseline_names(self) -> list[str]:
        names = self.telescope_names
        return [f"{names[first]}-{names[second]}" for first, second in self.pairs] if self.is_array else [""]

    def describe_shape(self, shape: tuple[int, ...] | None = None) -> str:
        shape = self.shape if shape is None else shape
        axes = {1: ("channels",), 2: ("bins", "channels"), 3: ("bins", "baselines", "channels")}.get(len(shape))
        return (
            " × ".join(f"{size} {axis}" for size, axis in zip(shape, axes, strict=True)) if axes else str(list(shape))
        )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        channels = self.instrument.channel_count
        if math.prod(self.shape) > limits.SAMPLES:
            factors = "baselines × " * self.is_array + "modulation.bins × instrument.channels"
            raise ValueError(f"{factors} must be at most {limits.SAMPLES}")
        for name, value in self.detector:
            if isinstance(value, list) and len(value) != channels:
                raise ValueError(f"detector.{name} must be one number, or {channels} of them, not {len(value)}")
        if self.feedforward.corrections == self.endpoints.corrections:
            raise ValueError("feedforward.corrections must be another tracker's, and not this one's own")
        if self.feedforward.guide_key and not self.access.secret_key:
            raise ValueError("feedforward.guide_key needs access.secret_key")
        if not is_local(self.endpoints.commands) and not self.access.secret_key:
            raise ValueError(
                "endpoints.commands can be reached from other computers, so it needs CURVE keys: "
                "make them with `fringe-tracker keygen`, and set access.secret_key and access.clients"
            )
        return self
