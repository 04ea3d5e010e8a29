"""The tracker's state, in the forms that leave it."""

from typing import Any

from tracker.acquisition.director import Director
from tracker.acquisition.states import NAMES
from tracker.acquisition.supervisor import Supervisor
from tracker.acquisition.warnings import merge
from tracker.arrays import Floats
from tracker.config.schema import Config
from tracker.core.machine import Exchange
from tracker.protocol import wire


def array_correction(
    stroke: int, t_ns: int, state: str, config: Config, exchange: Exchange, forecasts_nm: list[Floats]
) -> dict[str, Any]:
    (opds_nm, sigmas_nm, snrs), (own_nm, own_sigmas_nm, own_snrs) = (
        exchange.measured.tolist(),
        exchange.residuals.tolist(),
    )
    message = {
        "v": wire.VERSION,
        "stroke": stroke,
        "t_ns": t_ns,
        "state": state,
        "telescopes": config.array.telescopes,
        "states": [NAMES[own] for own in exchange.states.tolist()],
        "setpoints_nm": exchange.setpoints_nm.tolist(),
        "opds_nm": _nils(opds_nm),
        "opd_sigmas_nm": _nils(sigmas_nm),
        "snrs": snrs,
        "residuals_nm": _nils(own_nm),
        "residual_sigmas_nm": _nils(own_sigmas_nm),
        "residual_snrs": own_snrs,
    }
    if len(forecasts_nm[0]):
        message["forecasts_nm"] = [forecast_nm.tolist() for forecast_nm in forecasts_nm]
    return message


def _nils(values: list[float]) -> list[float | None]:
    return [value if value == value else None for value in values]


def status(config: Config, director: Director) -> dict[str, Any]:
    """For an array, the keys of one line are those of the line that is furthest out."""
    lines = [_line_status(supervisor) for supervisor in director.supervisors.values()]
    noise_scales = [link.sensor.light.noise_scale for link in director.links]
    whole = {key: value for key, value in max(lines, key=lambda own: abs(own["setpoint_nm"])).items() if key != "state"}
    whole["noise_scale"] = max(noise_scales)
    if config.is_array:
        whole["telescopes"] = {
            name: own | {"warnings": sorted(supervisor.warnings.active())}
            for name, own, supervisor in zip(config.telescope_names, lines, director.supervisors.values(), strict=True)
        }
        whole["steering"] = [link.tie.steers for link in director.links]
    return whole


def _line_status(supervisor: Supervisor) -> dict[str, Any]:
    line, servo = supervisor.line, supervisor.line.servo
    return {
        "state": NAMES[supervisor.state],
        "setpoint_nm": servo.setpoint_nm,
        "offset_nm": servo.offset_nm,
        "controller": "predictive" if servo.predictive and line.following and line.guard.modelled else "integrator",
        "measured_delay_strokes": line.response.measured_delay or None,
    }


def warnings(config: Config, director: Director) -> dict[str, str]:
    names = config.telescope_names
    return merge(
        [(names[t], supervisor.warnings.active()) for t, supervisor in director.supervisors.items()]
        + [(name, own.active()) for name, own in zip(config.baseline_names, director.warnings, strict=True)]
    )
