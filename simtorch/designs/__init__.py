"""Saved designs: ``Design``, its file format, and the figures computed from it."""
