"""Wires sensing, control, averaging and acquisition together, once a stroke. No sockets, clocks, threads or files."""
