"""An adapter from ImageStreamIO shared memory to frames. It runs outside the daemon."""
