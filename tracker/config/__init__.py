"""The configuration: its keys, loading it, and messages for mistakes."""
