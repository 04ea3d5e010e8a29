"""Measuring the instrument: darks, scans and sweeps."""
