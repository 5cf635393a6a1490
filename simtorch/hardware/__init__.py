"""Hardware as built: ``Impairments`` gives their sizes, and a ``Device`` attaches one draw to a model."""
