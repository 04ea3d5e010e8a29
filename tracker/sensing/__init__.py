"""One sensor a baseline: counts and an expected OPD in, a likelihood of the OPD out."""
