"""Where channels come from: statistical models, 3GPP models through Sionna, and users' files."""
