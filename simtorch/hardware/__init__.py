"""Hardware as built: a ``Device`` draws ``Impairments`` for a model, and ``calibrate`` measures them."""
