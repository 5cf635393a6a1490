"""The ``simtorch`` command: ``main`` picks a job, and ``launch`` runs it under Hydra."""
