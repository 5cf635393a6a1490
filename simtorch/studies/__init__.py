"""Many designs at once: ``reproduce`` for sweeps and the paper's claims, and ``compare``."""
