"""One sensor a baseline: counts and an expected OPD in, a measurement out."""
