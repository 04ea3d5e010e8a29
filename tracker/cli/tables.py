"""`fringe-tracker tables`."""

import json
import math
from typing import Annotated

import typer

from tracker.cli.common import ConfigOption, JsonOption, number, print_table
from tracker.config.settings import load
from tracker.errors import InputError


def tables(
    config: ConfigOption = None,
    flux_e: Annotated[
        float, typer.Option(help="The light to assume, in electrons a bin in the average channel.", min=1e-6, max=1e12)
    ] = 100.0,
    visibility: Annotated[float, typer.Option(help="The fringe contrast to assume.", min=1e-6, max=1)] = 0.9,
    as_json: JsonOption = False,
) -> None:
    """Say how well a configuration can measure the fringe.

    It needs no camera. It prints the coefficients that turn a stroke's counts into a phase, how much noise they pass in
    each channel, and the error to expect of one stroke. A noise factor near 1 is good.
    """
    from tracker.optics.model import build_models
    from tracker.optics.report import describe_tables

    if math.isnan(flux_e + visibility):
        raise InputError("--flux-e and --visibility must be numbers")
    report = describe_tables(build_models(load(config))[0], flux_e, visibility)
    if as_json:
        print(json.dumps(report))
        return
    channels = report["channels"]
    bins = len(channels[0]["A"])
    print_table(
        ["channel", "row", *(f"bin {i}" for i in range(bins))],
        (
            [c["channel"] if row == "A" else "", row, *(f"{value:+.5f}" for value in c[row])]
            for c in channels
            for row in "ABC"
        ),
        "Coefficients: I = A·N, I V cos φ = B·N, I V sin φ = C·N",
    )
    print_table(
        ["channel", "wavelength nm", "flux share", "condition", "noise factor", "OPD sigma nm"],
        (
            [
                c["channel"],
                f"{c['wavelength_nm']:.2f}",
                f"{c['share']:.3f}",
                number(c["condition"], ".2f"),
                number(c["noise_factor"], ".2f"),
                number(c["opd_sigma_nm"], ".2f"),
            ]
            for c in channels
        ),
        "Conditioning and noise (- is a channel with no weight)",
    )
    print(
        f"One stroke at {flux_e:g} e⁻ a bin and V = {visibility:g}: OPD sigma {report['opd_sigma_nm']:.3f} nm, "
        f"SNR {report['snr']:.1f}. The group delay reaches ±{report['reach_nm']:.0f} nm."
    )
    if not report["finds_central_fringe"]:
        print("These passbands cannot tell the central fringe from others, so the nearest will be tracked.")
    for warning in report["warnings"]:  # again, since the tables have pushed the log off the screen
        print(f"Warning: {warning}.")
