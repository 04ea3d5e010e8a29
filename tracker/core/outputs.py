"""The tracker's state, in the forms that leave it."""

from typing import Any

from tracker.acquisition.array import Acquisition
from tracker.acquisition.states import NAMES
from tracker.acquisition.symptoms import causes_first
from tracker.acquisition.telescope import Telescope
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
        "opds_nm": wire.lengths(opds_nm),
        "opd_sigmas_nm": wire.lengths(sigmas_nm),
        "snrs": snrs,
        "residuals_nm": wire.lengths(own_nm),
        "residual_sigmas_nm": wire.lengths(own_sigmas_nm),
        "residual_snrs": own_snrs,
    }
    if len(forecasts_nm[0]):
        message["forecasts_nm"] = [forecast_nm.tolist() for forecast_nm in forecasts_nm]
    return message


def status(config: Config, acquisition: Acquisition) -> dict[str, Any]:
    """For an array, the keys of one line are those of the line that is furthest out."""
    lines = [_line_status(telescope) for telescope in acquisition.telescopes]
    noise_scales = [link.sensor.light.detector_scale for link in acquisition.links]
    whole = {key: value for key, value in max(lines, key=lambda own: abs(own["setpoint_nm"])).items() if key != "state"}
    whole["noise_scale"] = max(noise_scales)
    if config.is_array:
        whole["telescopes"] = {
            name: own | {"warnings": causes_first(telescope.memory.warnings.active(acquisition.now))}
            for name, own, telescope in zip(config.telescope_names, lines, acquisition.telescopes, strict=True)
        }
        whole["steering"] = [link.role.steers for link in acquisition.links]
    return whole


def _line_status(telescope: Telescope) -> dict[str, Any]:
    line, servo = telescope.line, telescope.line.servo
    return {
        "state": NAMES[telescope.memory.state],
        "setpoint_nm": servo.setpoint_nm,
        "offset_nm": servo.offset_nm,
        "line_error_nm": wire.finite(line.read_error_nm),
        "controller": "predictive" if servo.predictive and line.following and line.guard.modelled else "integrator",
        "measured_delay_strokes": line.response.measured_delay or None,
    }


def warnings(config: Config, acquisition: Acquisition) -> dict[str, str]:
    names, now, baselines = config.telescope_names, acquisition.now, acquisition.memory.baselines
    return merge(
        [(names[each.number], each.memory.warnings.active(now)) for each in acquisition.telescopes]
        + [(name, own.warnings.active(now)) for name, own in zip(config.baseline_names, baselines, strict=True)]
    )
