"""Stand-ins for the controllers of delay lines, with the timing and the faults of real ones."""
