"""Mutated inputs for the parsers that this project wrote itself."""
