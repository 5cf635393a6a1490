"""The schema of every configuration key, with its unit and limits."""
