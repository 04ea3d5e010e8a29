"""Adapters for cameras and delay lines. Each runs in a process of its own, outside the daemon."""
