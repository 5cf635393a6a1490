"""OFDM modulators: the ``Modulator`` base class, and the ideal, fitted and shift kinds."""
