"""ImageStreamIO's shared-memory streams. They need only the standard library, so that the client stays light."""
