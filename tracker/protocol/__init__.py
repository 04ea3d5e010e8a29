"""Frames, messages and keys, as they cross the wire."""
