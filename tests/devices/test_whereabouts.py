"""What a drive concludes from its readings, against stages that are simulated stroke by stroke."""

from collections import deque

import numpy as np
import pytest

from sim_camera.seeds import seeded
from tracker.config.schema import Config
from tracker.devices.axis import Axis
from tracker.devices.pace import Pace
from tracker.devices.stages import Reading, StageKeys

MS = 1_000_000
STEP = 2.0  # µm, by default


class Line:
    """An axis and its stage. The stage closes a share of its error in each stroke, at no more than its speed."""

    def __init__(self, rng, share=1.0, speed=np.inf, gain=1.0, noise=0.0, rounding=1e-9):
        self.axis = Axis("it", 0, StageKeys(kind="", unit_nm=1000, range=[-200, 200]), Config())
        self.rng, self.share, self.speed, self.gain, self.noise, self.rounding = (
            rng,
            share,
            speed,
            gain,
            noise,
            rounding,
        )
        self.position = self.aim = self.largest = 0.0
        self.refusing, self.now_ns, self.strays, self.troubles = False, 10**12, deque(), set()

    def read(self):
        position = self.gain * self.position + self.rng.normal(0, self.noise)
        reading = self.strays.popleft() if self.strays else round(position / self.rounding) * self.rounding
        self.axis.note_reading(Reading(reading), self.now_ns, self.now_ns)

    def run(self, wanted, reads_each=1):
        """`wanted` has a position for each stroke."""
        for stroke, position in enumerate(wanted):
            self.axis.add(self.now_ns, [2000 * position])
            self.now_ns += MS
            while self.axis.wants_reading(self.now_ns):
                self.read()
            if (sent := self.axis.take(self.now_ns)) is not None and not self.refusing:
                self.largest = max(self.largest, abs(sent - self.position))
                self.aim = sent
            self.position += np.clip(self.share * (self.aim - self.position), -self.speed, self.speed)
            if stroke % reads_each == 0:
                self.read()
            self.troubles.add(self.axis.trouble(self.now_ns))


@pytest.mark.parametrize("stage", [{}, {"share": 0.3}, {"speed": 0.05}], ids=["quick", "lagging", "slow"])
@pytest.mark.parametrize("seed", range(3))
def test_no_run_of_faults_gives_a_step_beyond_the_limit_or_stops_the_line_for_good(stage, seed):
    rng = seeded(seed)
    line = Line(rng, **stage)
    for _ in range(300):
        fault, strokes = rng.integers(6), rng.integers(1, 150)
        line.refusing = rng.random() < 0.3
        if fault == 0:
            line.strays.append(rng.choice([0.0, line.position + rng.normal(0, STEP)]))
        elif fault == 1:  # an outage, in which it is moved
            line.axis.lose()
            line.position = line.aim = rng.uniform(-20, 20)
        wanted = line.position + np.cumsum(rng.normal(0, rng.choice([0.01, 0.5, 10.0]), strokes))
        line.run(wanted, rng.choice([1, 3, 30]))
        line.read()
    line.refusing = False
    line.run([7.0] * 6000)
    assert (line.position, line.largest) == (pytest.approx(7.0), pytest.approx(STEP))


def test_a_stage_that_is_moved_by_hand_while_it_refuses_is_picked_up_where_it_is():
    line = Line(seeded(0))
    line.run([1.0] * 200)
    line.refusing = True
    for position in (30.0, -20.0, 10.0, 40.0, -5.0):
        line.position = line.aim = position
        line.run([1.0] * 300)
    line.refusing = False
    line.run([1.0] * 300)
    assert (line.position, line.largest) == (1.0, STEP)


@pytest.mark.parametrize("gain", [-1.0, 1000.0])
def test_a_readback_of_another_sign_or_unit_stops_the_line_within_three_tries(gain):
    line = Line(seeded(0), gain=gain)
    line.position = line.aim = 10.0
    line.run([20.0] * 1000)
    held = line.position
    line.run([20.0] * 3000)
    assert line.position == held and "does not follow" in line.axis.trouble(line.now_ns)


@pytest.mark.parametrize(
    "stage",
    [{"share": 0.2}, {"gain": 0.97}, {"noise": 0.02}, {"rounding": 0.07}, {"speed": 0.005}],
    ids=["lagging", "short", "noisy", "coarse", "slow"],
)
def test_a_sound_stage_raises_no_alarm_and_is_missed_when_it_sticks(stage):
    rng = seeded(0)
    line = Line(rng, **stage)
    search = np.concatenate([np.linspace(0, 30, 300), np.linspace(30, -30, 600)])
    line.run([*[0.0] * 200, *search, *[-30.0] * 3000, *-30 + np.cumsum(rng.normal(0, 0.004, 10_000))])
    assert line.troubles == {None}
    line.refusing, line.aim = True, line.position
    line.run(line.position + 0.4 * np.sin(np.arange(3500) / 50))
    assert "does not follow: it was sent to" in line.axis.trouble(line.now_ns)


def test_a_search_at_the_trackers_full_speed_is_not_held_back_by_a_line_that_lags():
    line = Line(seeded(0), share=0.5)
    line.run([*[0.0] * 200, *0.5 * np.arange(200)])
    assert line.aim == 99.5


def paced(move_ns, read_ns, service_ns=0, share=0.1):
    """The share of the time that goes to moves, and the longest that one waits in the controller."""
    pace, queue_ns, moving_ns, reading_ns, longest_ns = Pace(MS, share), 0, 0, 0, 0
    for _ in range(5):
        pace.note_reading(read_ns)
    for _ in range(30_000):
        if pace.owes_reading:
            pace.note_reading(queue_ns + read_ns)
            reading_ns, queue_ns = reading_ns + queue_ns + read_ns, 0
        pace.note_move(move_ns)
        moving_ns += move_ns
        queue_ns = max(queue_ns - move_ns, 0) + service_ns
        longest_ns = max(longest_ns, queue_ns)
    return moving_ns / (moving_ns + reading_ns), longest_ns


@pytest.mark.parametrize("read_ms", [2, 17])
@pytest.mark.parametrize("share", [0.1, 0.04])
def test_readings_take_only_their_share_of_a_line_that_is_too_slow(read_ms, share):
    assert paced(1.3 * MS, read_ms * MS, share=share)[0] == pytest.approx(1 - share, abs=0.02)


@pytest.mark.parametrize("service_ms", [1.5, 5, 50])
def test_moves_do_not_queue_in_a_controller_that_is_slower_than_its_line(service_ms):
    assert paced(1.3 * MS, 2 * MS, service_ms * MS)[1] <= max(service_ms, 4) * MS
