"""A telescope's likelihood: the sum of its baselines' log-likelihoods, with the other telescopes at their best."""

import math

from tracker.estimation.likelihood import Likelihood
from tracker.estimation.pistons import Pistons
from tracker.jit.compiler import kernel
from tracker.optics.templates import CENTRE, FRINGES


@kernel
def begin(total: Likelihood) -> None:
    total.k = 0.0
    total.nats.fill(0.0)
    total.phasors.fill(0.0)


@kernel
def add(total: Likelihood, own: Likelihood, sign: int, share: float, votes: bool) -> None:
    """Add a baseline whose OPD grows with the telescope's path if `sign` is 1, and which has that share of its weight.

    It does not vote on the fringe if the other telescope would follow this one anywhere.
    """
    total.k += share * own.k
    for m in range(FRINGES):
        source = CENTRE + sign * (m - CENTRE) if votes else CENTRE
        total.nats[m] += own.nats[source]
        total.phasors[m] += own.phasors[source] if sign > 0 else own.phasors[source].conjugate()


@kernel
def finish(total: Likelihood, pistons: Pistons, t: int, may_leap: bool) -> None:
    """Give the sum the peak and the width of the least-squares piston. The OPD counts from the prediction."""
    total.opd_nm, total.sigma_nm = pistons.pistons_nm[t], math.sqrt(pistons.variances[t])
    total.centre_nm = total.opd_nm - pistons.linear_nm[t]
    total.stretch = total.sigma_nm * math.sqrt(pistons.totals[t])
    slope = pistons.totals[t] * pistons.linear_nm[t] / total.stretch
    total.phasors[CENTRE] = complex(total.phasors[CENTRE].real, slope / total.k)
    for m in range(FRINGES):
        if m != CENTRE and not may_leap:
            total.nats[m] = -math.inf
