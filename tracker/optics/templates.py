"""The group-delay filter's templates, and what the band can tell apart."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tracker.arrays import Complexes, Flags, Floats, Singles
from tracker.optics.response import Response
from tracker.optics.spectrum import Channel

FRINGES = 7  # that are weighed against one another in each stroke
CENTRE = FRINGES // 2
FEATURE_CUT = 0.02  # patterns weaker than this share of a fringe are left out
MOST_VISIBILITY = 1.15  # 1, and room for a bias that is a little off
_MOST_TRIALS = 192  # to each side, so that the cost grows only with the number of channels
_FURTHEST_NM = 100_000.0
_ALIKE = 0.97  # fringes more similar than this are not told apart


class Templates(NamedTuple):
    """A matched filter over trial OPDs. Its input is a few features a channel, each of unit variance."""

    basis: Floats  # [feature, bin, channel]: orthonormal, and blind to the flux
    basis_exposure: Floats  # [feature, channel]: each feature's share of photon noise
    gain: Floats  # [channel]: the expected strength
    bank: Singles  # [trial, real and imaginary, feature × channel], with the carrier removed
    energy: Floats  # [trial]: Σ|F|²
    square: Complexes  # [trial]: ΣF²
    whitening: Floats  # [trial, 3]: the quadratic form that makes noise power exponential with mean 1
    preference: Floats  # [trial]: breaks ties between repeats in favour of the nearest
    rivals: Flags  # [fringe]: whether it can be told from the one at CENTRE
    step_nm: float
    carrier_k: float
    reach_nm: float  # trials run over ± this
    sidelobe: float  # the highest visibility that a fringe beyond the reach can seem to have

    @property
    def packet_nm(self) -> float:
        """From the peak of the envelope to its first null."""
        return 4 * self.step_nm


def _core_variance(channel: Channel) -> float:
    """Of k, without the skirts from leakage or a scan's noise, which hardly shorten the envelope."""
    weight = np.abs(channel.weight)
    return float(np.average((channel.k - channel.mean_k) ** 2, weights=weight * (weight > 0.1 * weight.max())))


def trial_grid(channels: list[Channel], gain: Floats) -> tuple[float, int]:
    """The step between trial OPDs, and their number to each side of zero."""
    weight = gain**2 / (gain**2).sum()
    means = np.array([channel.mean_k for channel in channels])
    variances = np.array([_core_variance(channel) for channel in channels])
    centre = weight @ means
    half_width = float((np.abs(means - centre) + np.sqrt(3 * variances))[gain > 0.05 * gain.max()].max())
    if half_width * _FURTHEST_NM < 0.1:
        return 2 * np.pi / centre, 0
    step = min(np.pi / 4 / half_width, _FURTHEST_NM / 4)
    width = np.sqrt(weight @ variances) + 1e-12
    reach = min(max(1.5 / width, min(6 / width, 2500.0)), _MOST_TRIALS * step, _FURTHEST_NM)
    trials = np.arange(1, 8 * reach / step) * step / 4
    alike = np.abs(np.exp(1j * trials[:, None] * means) @ weight)
    repeats = np.flatnonzero((alike > 0.9) & (np.minimum.accumulate(alike) < 0.8))
    if len(repeats):
        repeat = trials[repeats[0] + np.argmax(alike[repeats[0] :][:8])]
        reach = min(reach, repeat / 2 + min(repeat / 4, 2000.0))
    return float(step), int(np.ceil(reach / step))


def build_templates(channels: list[Channel], response: Response, gain: Floats, step_nm: float, side: int) -> Templates:
    trials = np.arange(-side, side + 1) * step_nm
    carrier = float(gain**2 @ response.mean_k / (gain**2).sum())
    exposure = response.exposure
    basis = _feature_basis(response, side * step_nm)

    def project(opd_nm: Floats) -> Complexes:
        fringe = response.fringe(opd_nm) * exposure
        features = basis.transpose(2, 0, 1) @ fringe.transpose(2, 1, 0)
        return np.reshape(features.transpose(2, 1, 0) * gain, (len(opd_nm), -1))

    bank = np.concatenate([project(part) for part in np.array_split(trials, 1 + side // 32)])
    bank *= np.exp(-1j * carrier * trials)[:, None]
    wavelength = 2 * np.pi / carrier
    rivals = _rivals(project, wavelength) if side else np.zeros(FRINGES, bool)
    return Templates(
        basis,
        np.einsum("fic,ic->fc", basis**2, exposure),
        gain,
        *_with_norms(bank),
        1 - 0.02 * np.abs(trials) / (side * step_nm + 1),
        rivals,
        step_nm,
        carrier,
        max(side * step_nm, wavelength / 2),
        _sidelobe(channels, gain, side * step_nm),
    )


def for_star(templates: Templates, visibility: Complexes) -> Templates:
    """For a star with this visibility in each channel, over a point source's."""
    turns = np.tile(visibility, len(templates.basis)).astype(np.complex64)
    bank, energy, square, whitening = _with_norms((templates.bank[:, 0] + 1j * templates.bank[:, 1]) * turns)
    return templates._replace(bank=bank, energy=energy, square=square, whitening=whitening)


def _with_norms(bank: Complexes) -> tuple[Singles, Floats, Complexes, Floats]:
    """The bank, energy, square and whitening of `Templates`."""
    parts = np.stack([bank.real, bank.imag], axis=1)
    (real, cross), (_, imag) = (parts @ parts.swapaxes(1, 2)).astype(float).transpose(1, 2, 0)
    energy = real + imag + 1e-30
    determinant = real * imag - cross**2 + 1e-6 * energy**2
    whitening = np.column_stack([imag, real, -2 * cross]) / (2 * determinant[:, None])
    return np.ascontiguousarray(parts, np.float32), energy, real - imag + 2j * cross, whitening


def _feature_basis(response: Response, reach_nm: float) -> Floats:
    """The few patterns over the bins that hold a channel's fringe at any OPD: two if it is narrow."""
    exposure = response.exposure
    fringe = response.fringe(np.linspace(-reach_nm, reach_nm, 33)) * exposure
    patterns = np.concatenate([fringe.real, fringe.imag]).transpose(2, 1, 0)  # [channel, bin, opd]
    blind = np.linalg.svd(exposure.T[:, None])[2][:, 1:]  # [channel, bin - 1, bin]
    vectors, strengths, _ = np.linalg.svd(blind @ patterns, full_matrices=False)
    count = max(2, int((strengths > FEATURE_CUT * strengths.max()).sum(axis=1).max()))
    return np.ascontiguousarray((blind.swapaxes(1, 2) @ vectors[..., :count]).transpose(2, 1, 0))


def _rivals(project: Callable[[Floats], Complexes], wavelength_nm: float) -> Flags:
    """Each fringe is compared with the central one at its own crest."""
    offsets = np.arange(FRINGES)[:, None] - CENTRE + np.linspace(-0.5, 0.5, 41)
    fringes = project(offsets.ravel() * wavelength_nm).imag
    fringes /= np.linalg.norm(fringes, axis=1, keepdims=True) + 1e-30
    alike = fringes @ fringes[len(fringes) // 2]
    return np.asarray(alike.reshape(offsets.shape).max(axis=1) < _ALIKE)


def _sidelobe(channels: list[Channel], gain: Floats, reach_nm: float) -> float:
    """The whole band's envelope beyond the filter's reach; 0 if it never falls, as with lasers."""
    k = np.concatenate([channel.k for channel in channels])
    weight = np.concatenate([channel.weight * g**2 for channel, g in zip(channels, gain, strict=True)])
    spacing = np.pi / (2 * _FURTHEST_NM)
    place = (k - k.min()) / spacing
    cell, part = place.astype(int), place % 1
    spectrum = np.zeros(max(1024, 8 * (cell.max() + 2)), complex)
    np.add.at(spectrum, cell, weight * (1 - part))
    np.add.at(spectrum, cell + 1, weight * part)
    envelope = np.abs(np.fft.ifft(spectrum, norm="forward")) / (gain**2).sum()
    distance = np.abs(np.fft.fftfreq(len(spectrum), spacing / (2 * np.pi)))
    highest = float(envelope[(distance >= reach_nm) & (distance < 1.2 * _FURTHEST_NM)].max())
    return highest if highest < 0.9 else 0.0
