"""Designs in progress: a ``Problem`` joins an objective, its working phases and the model to write to."""
