"""A real-time white-light fringe tracker. The public Python API is `tracker.client`."""

__version__ = "0.3.0.dev0"
