"""What one stroke says of a path: its log-likelihood, and that likelihood as a sum of Gaussians."""

import cmath
import math

import numpy as np

from tracker.arrays import Complexes, Floats
from tracker.jit.compiler import kernel
from tracker.jit.parts import Part
from tracker.optics.templates import CENTRE, FRINGES

# Priors, for one stroke. Each is rare enough to cost a sound stroke nothing, and common enough to win at 5 sigma.
OUTLIER = 1e-4  # it shows a fringe that has nothing to do with the path
BLANK = 1e-4  # it shows no fringe

_NEGLIGIBLE_NATS = 50.0  # under the best crest: no prior makes up for this
_BROADEST = 0.4  # rad⁻⁴: with this, a Gaussian matches the raised cosine that is left of a crest in faint light


class Likelihood(Part):
    """Over a stroke with no fringe, and a distance δ from the middle of fringe m, the log-likelihood is

        nats[m] + Re(phasors[m] exp(-j k δ / stretch))

    which is a von Mises distribution in each fringe. Fringe CENTRE has its middle at `centre_nm`.
    """

    valid: bool  # otherwise the stroke says nothing
    centre_nm: float
    k: float  # the fringes are 2π/k apart
    stretch: float  # 1 for a baseline; less for a telescope that shares each small OPD with the others
    nats: Floats  # [fringe]
    phasors: Complexes  # [fringe]
    # The same stroke as one unbiased measurement, for whatever must be linear in it.
    opd_nm: float
    sigma_nm: float

    def __init__(self) -> None:
        self.nats, self.phasors, self.stretch = np.zeros(FRINGES), np.zeros(FRINGES, complex), 1.0


class Crests(Part):
    """A likelihood in the form that a Kalman filter can take: in each fringe, a floor and a Gaussian crest."""

    first_nm: float  # the middle of fringe 0
    fringe_nm: float
    stray: float  # the likelihood that every path has, since the stroke may be an outlier or blank
    floors: Floats  # [fringe]
    areas: Floats  # under each crest, in nm
    places_nm: Floats
    variances: Floats

    def __init__(self) -> None:
        self.floors, self.areas, self.places_nm, self.variances = np.zeros((4, FRINGES))


@kernel
def length(z: complex) -> float:
    """`abs` guards against an overflow that cannot happen here, and takes five times as long."""
    return math.sqrt(z.real**2 + z.imag**2)


@kernel
def peak_nats(likelihood: Likelihood, fringe: int) -> float:
    return float(likelihood.nats[fringe] + length(likelihood.phasors[fringe]))


@kernel
def crest_nm(likelihood: Likelihood, fringe: int) -> float:
    phase = 2 * math.pi * (fringe - CENTRE) + likelihood.stretch * cmath.phase(likelihood.phasors[fringe])
    return likelihood.centre_nm + phase / likelihood.k


@kernel
def fit_crests(crests: Crests, likelihood: Likelihood, origin_nm: float, blur: float) -> None:
    """`origin_nm` is the path at which the OPD is zero, and `blur` the variance with which that is known."""
    crests.fringe_nm = 2 * math.pi / likelihood.k
    crests.first_nm = origin_nm + likelihood.centre_nm - CENTRE * crests.fringe_nm
    top = 0.0  # all is scaled by the highest peak, so that nothing overflows
    for m in range(FRINGES):
        top = max(top, peak_nats(likelihood, m))
    crests.stray = BLANK * math.exp(-top)
    for m in range(FRINGES):
        peak, concentration = peak_nats(likelihood, m) - top, length(likelihood.phasors[m])
        if peak < -_NEGLIGIBLE_NATS:
            crests.floors[m] = crests.areas[m] = crests.variances[m] = 0.0
            continue
        variance = (likelihood.stretch / likelihood.k) ** 2 / math.sqrt(concentration**2 + _BROADEST)
        crests.floors[m] = math.exp(peak - min(2 * concentration, 2 * _NEGLIGIBLE_NATS))
        crests.areas[m] = (math.exp(peak) - crests.floors[m]) * math.sqrt(2 * math.pi * variance)
        crests.places_nm[m], crests.variances[m] = origin_nm + crest_nm(likelihood, m), variance + blur
        crests.stray += OUTLIER * (crests.floors[m] + crests.areas[m] / crests.fringe_nm) / FRINGES


@kernel
def fringe_at(crests: Crests, path_nm: float) -> int:
    """It is outside 0 to FRINGES - 1 for a path of which the stroke says nothing."""
    return math.floor((path_nm - crests.first_nm) / crests.fringe_nm + 0.5)
