"""Whether a stage follows its commands. No I/O, and all in the controller's unit."""

from tracker.devices.whereabouts import Span

_LEAST_RESPONSE = 0.25  # of the commands' travel: a stage that follows them at all travels more
_PATIENCE_NS = 2 * 10**9  # some controllers report a position only once a second
_ERRORS_IN_A_ROW = 2  # the first may be left over from another program


class Obedience:
    """It compares how far the commands have ranged with how far the readings have, since the stage last moved well."""

    def __init__(self, least_travel: float) -> None:
        """A stage need not answer commands that range over less than `least_travel`."""
        self._least_travel = least_travel
        self._asked = self._read = Span()
        self._stuck_ns: int | None = None  # since when it has owed a move
        self._moved_ns: int | None = None  # when it was last seen to move
        self._positions = ""  # the last command and reading, in words
        self._error, self._errors = "", 0  # the controller's last, and how many there have been in a row

    def note_reading(self, position: float, sent: float | None, is_near: bool, now_ns: int) -> None:
        """`is_near` is whether the reading is close enough to the command to pass for an offset."""
        sent = position if sent is None else sent
        self._read = self._read.including(position)
        if self._read.width > max(self._least_travel, _LEAST_RESPONSE * self._asked.width):
            self._asked, self._read = Span(), Span(position, position)
            self._stuck_ns, self._moved_ns = None, now_ns
        self._asked = self._asked.including(sent, sent if is_near else position)
        if self._asked.width <= max(self._least_travel, self._read.width / _LEAST_RESPONSE):
            self._stuck_ns = None
            return
        self._stuck_ns = self._stuck_ns or now_ns
        self._positions = f"it was sent to {sent:.9g}, and reads {position:.9g}"

    def note_error(self, error: str | None) -> None:
        """What the controller has said of the last moves."""
        self._error = error or ""
        self._errors = self._errors + 1 if error else 0

    def complaint(self, now_ns: int) -> str | None:
        """Why it is thought not to follow."""
        is_stuck = self._stuck_ns is not None and now_ns - self._stuck_ns > _PATIENCE_NS
        # One controller's axes may share their errors.
        is_moving = self._moved_ns is not None and now_ns - self._moved_ns < _PATIENCE_NS
        is_refused = self._errors >= _ERRORS_IN_A_ROW and not is_moving
        if not (is_stuck or is_refused):
            return None
        reasons = [self._positions] * is_stuck + [f"its controller reports {self._error}"] * bool(self._error)
        return ", and ".join(reasons)
