"""Choosing phases: ``optimize``, ``fit_operator``, ``fit_modulator``, ``PrecoderSolver`` and hardening."""
