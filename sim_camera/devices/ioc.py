"""A real EPICS IOC, from epicscorelibs, on loopback alone. Its records play stages and their encoders.

For each axis X, `DL:X:SP` is the setpoint and `DL:X:RBV` the readback. `DL:X:STAGE` is where the stage really is, with
its largest step in the field D and its count of moves in E. While `DL:X:STUCK` is 1 the stage ignores its setpoint, and
while `DL:X:BROKEN` is 1 the readback is 0 and INVALID. While `DL:LOCK` is 1 an access rule forbids writes.
"""

import ctypes
import importlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from sim_camera.processes import free_addresses

_DONE = "done"
_LOCK = 'record(ao, "DL:LOCK") { field(VAL, "0") field(PINI, "YES") }\n'
_ACCESS = """
ASG(DEFAULT) { RULE(1, WRITE) }
ASG(LINE) { INPA("DL:LOCK") RULE(1, READ) RULE(1, WRITE) { CALC("A=0") } }
"""
_RECORDS = """
record(ao, "$(P):SP") { field(OUT, "$(P):STAGE.A PP") field(ASG, "LINE") }
record(ao, "$(P):STUCK") { field(VAL, "0") }
record(calc, "$(P):STAGE") {
    field(VAL, "$(START)") field(INPB, "$(P):STUCK") field(FLNK, "$(P):RBV")
    field(CALC, "C:=B?VAL:A; D:=MAX(D,ABS(C-VAL)); E:=E+!B; C")
}
record(ao, "$(P):BROKEN") { field(VAL, "0") field(HIHI, "1") field(HHSV, "INVALID") field(FLNK, "$(P):RBV") }
record(calc, "$(P):RBV") {
    field(INPA, "$(P):STAGE") field(INPB, "$(P):BROKEN MS") field(CALC, "B?0:A")
    field(PINI, "YES") field(SCAN, "$(SCAN)")
}
"""
KEYS = {"kind": "epics", "axis": "X", "setpoint_pv": "DL:{axis}:SP", "readback_pv": "DL:{axis}:RBV"}


def loopback_environment() -> dict[str, str]:
    """For an IOC and its clients, so that they find each other and broadcast nothing."""
    port, unused = (address.rpartition(":")[2] for address in free_addresses(2))
    return (
        dict.fromkeys(("EPICS_CA_AUTO_ADDR_LIST", "EPICS_CAS_AUTO_BEACON_ADDR_LIST"), "NO")
        | dict.fromkeys(("EPICS_CA_ADDR_LIST", "EPICS_CAS_INTF_ADDR_LIST", "EPICS_CAS_BEACON_ADDR_LIST"), "127.0.0.1")
        | dict.fromkeys(("EPICS_CA_SERVER_PORT", "EPICS_CAS_SERVER_PORT"), port)
        | dict.fromkeys(("EPICS_CA_REPEATER_PORT", "EPICS_CAS_BEACON_PORT"), unused)
    )


class Ioc:
    """In a process of its own, which ends when this one closes it or dies."""

    def __init__(self, environment: dict[str, str], start: float, scan: str = "Passive", axes: str = "X") -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(start), scan, axes],
            env=os.environ | environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
        )
        self._run("")

    def _run(self, command: str) -> str:
        """What a command of the IOC's shell prints."""
        assert self._process.stdin and self._process.stdout
        print(command, file=self._process.stdin, flush=True)
        printed = ""
        for line in self._process.stdout:
            if line.strip() == _DONE:
                return printed
            printed += line
        raise OSError(f"the IOC has ended: {printed}")

    def __getitem__(self, name: str) -> float:
        return float(self._run(f"dbgf DL:{name}").rpartition("DBF_DOUBLE:")[2].split()[0])

    def __setitem__(self, name: str, value: object) -> None:
        self._run(f'dbpf DL:{name} "{value}"')

    def close(self) -> None:
        self._process.kill()
        self._process.communicate()


def _serve(start: str, scan: str, axes: str) -> None:
    core = importlib.import_module("epicscorelibs.ioc")
    with tempfile.TemporaryDirectory() as folder:
        lock, records, access = (Path(folder, name) for name in ("lock.db", "records.db", "access.acf"))
        for path, text in ((lock, _LOCK), (records, _RECORDS), (access, _ACCESS)):
            path.write_text(text)
        core.dbCore.asSetFilename(bytes(access))
        lines = [(str(records), f"P=DL:{axis},START={start},SCAN={scan}") for axis in axes]
        core.start_ioc(dbs=[(str(lock), ""), *lines])
    for command in sys.stdin:
        core.ioc(command.strip())
        ctypes.CDLL(None).fflush(None)
        print(_DONE, flush=True)


if __name__ == "__main__":
    _serve(*sys.argv[1:])
