"""The ``simtorch`` command: ``main`` picks a ``command``, and ``launch`` runs it, alone or as a ``sweep``."""
