"""From checked settings to files: a module for each command, with ``check`` and ``main``."""
