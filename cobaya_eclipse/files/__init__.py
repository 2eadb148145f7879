"""Readers and writers. Only they know units, orderings and sign conventions."""
