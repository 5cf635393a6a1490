"""From checked settings to files: ``run``, ``evaluate`` and ``export``, each with ``check`` and ``main``."""
