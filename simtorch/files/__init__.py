"""Readers for arrays, tables, ``cells`` and Touchstone files, and atomic writes. Internal."""
