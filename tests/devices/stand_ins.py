"""Controllers for tests. Each keeps the positions that it was sent, by axis."""

import asyncio
import os
import re
import socket
import threading
import time
import tty
from collections import defaultdict
from contextlib import suppress


class TextController:
    """It takes `MOV axis position`, and answers `POS? axis` with `axis=position`. `slow_s` is for each move."""

    def __init__(self, start, tcp=False, slow_s=0.0):
        self.sent, self.heard, self.slow_s = defaultdict(lambda: [start]), [], slow_s
        if tcp:
            self._server = socket.create_server(("127.0.0.1", 0))
            self.port = f"socket://127.0.0.1:{self._server.getsockname()[1]}"
        else:
            self._master, self._slave = os.openpty()
            tty.setraw(self._slave)
            self.port = os.ttyname(self._slave)
        self.keys = {"kind": "text", "port": self.port, "axis": "X", "setup": ["SVO 1"]}
        self.keys |= {"move": "MOV {axis} {position:.6f}", "query": "POS? {axis}", "reply": "{axis}={position}"}
        threading.Thread(target=self._accept if tcp else lambda: self._serve(self._master), daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while True:
                self._connection = self._server.accept()[0]
                self._connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._serve(self._connection.fileno())

    def _serve(self, descriptor):
        with suppress(OSError), open(descriptor, "rb", closefd=False) as lines:
            for line in map(bytes.decode, lines):
                self.heard.append(line)
                if move := re.fullmatch(r"MOV (\w+) (-?\d+\.\d{6})\n", line):
                    time.sleep(self.slow_s)
                    self.sent[move[1]].append(float(move[2]))
                    os.write(descriptor, b"OK\r\n")
                elif query := re.fullmatch(r"POS\? (\w+)\n", line):
                    os.write(descriptor, f"{query[1]}={self.sent[query[1]][-1]:+.6f}\r\n".encode())

    def restart(self, axis, position):
        """It drops the connection, and wakes somewhere else."""
        self._connection.shutdown(socket.SHUT_RDWR)
        time.sleep(2 * self.slow_s + 0.05)
        self.sent[axis] = [position]

    def close(self):
        self._server.close() if hasattr(self, "_server") else os.close(self._slave)


class Ioc:
    """caproto's own server, on loopback alone. The caller must put `environment` in place first."""

    @staticmethod
    def environment():
        with socket.create_server(("127.0.0.1", 0)) as one, socket.create_server(("127.0.0.1", 0)) as other:
            port, unused = (str(probe.getsockname()[1]) for probe in (one, other))
        return (
            dict.fromkeys(("EPICS_CA_AUTO_ADDR_LIST", "EPICS_CAS_AUTO_BEACON_ADDR_LIST"), "NO")
            | dict.fromkeys(
                ("EPICS_CA_ADDR_LIST", "EPICS_CAS_INTF_ADDR_LIST", "EPICS_CAS_BEACON_ADDR_LIST"), "127.0.0.1"
            )
            | dict.fromkeys(("EPICS_CA_SERVER_PORT", "EPICS_CAS_SERVER_PORT"), port)
            | dict.fromkeys(("EPICS_CA_REPEATER_PORT", "EPICS_CAS_BEACON_PORT"), unused)
        )

    def __init__(self, start):
        from caproto import ChannelDouble
        from caproto.asyncio.server import start_server

        self.sent = sent = {"X": [start]}
        self.keys = {"kind": "epics", "axis": "X", "setpoint_pv": "DL:{axis}:SP", "readback_pv": "DL:{axis}:RBV"}

        class Setpoint(ChannelDouble):
            async def verify_value(self, value):
                sent["X"].append(float(value))
                await readback.write(value)
                return value

        async def serve():
            self._loop, self._task = asyncio.get_running_loop(), asyncio.current_task()
            with suppress(asyncio.CancelledError):
                await start_server({"DL:X:SP": Setpoint(value=0.0), "DL:X:RBV": readback}, interfaces=["127.0.0.1"])

        readback = ChannelDouble(value=start)
        self._thread = threading.Thread(target=lambda: asyncio.run(serve()), daemon=True)
        self._thread.start()

    def close(self):
        self._loop.call_soon_threadsafe(self._task.cancel)
        self._thread.join(60)
