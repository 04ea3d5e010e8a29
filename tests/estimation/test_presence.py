import numpy as np
import pytest

from kernels import run
from sim_camera.seeds import seeded
from tracker.estimation.presence import (
    SURE_NATS,
    Presence,
    begin,
    is_faded,
    learn_contrast,
    learn_flicker,
    note_slip,
    weigh,
    weigh_fade,
)


def watch(contrasts, full_snr, first=0.8, floor=0.0):
    """The presence at the end, and its log-odds after each stroke."""
    presence, nats = Presence(), []
    run(begin, presence, first, floor)
    for snr in (seeded(0).normal(np.multiply(contrasts, full_snr))).tolist():
        run(weigh, presence, snr, full_snr)
        run(learn_flicker, presence, snr, full_snr)
        run(learn_contrast, presence, snr, full_snr)
        nats.append(presence.nats)
    return presence, np.array(nats)


@pytest.mark.parametrize(("full_snr", "strokes"), [(0.6, 900), (2.0, 70), (50.0, 5)])
def test_a_fringe_is_held_while_it_is_there_and_soon_given_up_when_it_is_not(full_snr, strokes):
    presence, nats = watch([0.7] * 4000 + [0.0] * strokes, full_snr)
    assert nats[1000:4000].min() > 0
    assert nats[4000:].min() == -SURE_NATS
    assert presence.contrast > 0.5


@pytest.mark.parametrize("full_snr", [1.0, 50.0])
def test_the_contrast_is_learned_and_steady_light_has_no_fades(full_snr):
    presence, _ = watch([0.6] * 4000, full_snr)
    assert presence.contrast == pytest.approx(0.6, rel=0.08)
    assert not presence.fades


def test_a_sidelobe_is_rejected_however_bright():
    assert watch([0.2] * 3, 1000.0, first=0.2, floor=0.3)[1][-1] == -SURE_NATS


def test_light_that_fades_is_given_longer():
    speckled = 0.7 + 0.2 * np.sin(np.arange(1000) / 3)
    presence, nats = watch([*speckled, *[0.0] * 95], 50.0)
    assert presence.fades
    assert nats[1080] > nats[-1] == -SURE_NATS


@pytest.mark.parametrize(("contrast", "kept"), [(0.8, 0), (0.0, 1)])
def test_a_slip_drops_the_evidence_for_a_candidate_and_keeps_that_against_it(contrast, kept):
    presence, nats = watch([contrast] * 100, 1.5, floor=0.3)
    run(note_slip, presence)
    assert abs(nats[-1]) > 2
    assert presence.nats == kept * nats[-1]


@pytest.mark.parametrize("usual_snr", [3.0, 30.0])
def test_a_fade_is_seen_within_a_few_strokes_and_so_is_its_end(usual_snr):
    presence, faded = Presence(), []
    run(begin, presence, 1.0, 0.0)
    presence.fades = True
    for snr in seeded(0).normal(np.repeat([usual_snr, 0.0, usual_snr], [300, 3000, 300])).tolist():
        run(weigh_fade, presence, snr / usual_snr, usual_snr)
        faded.append(run(is_faded, presence))
    assert not any(faded[:300] + faded[3304:])
    assert np.mean(faded[306:3300]) > 0.98
