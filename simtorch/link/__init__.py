"""The radio link: OFDM, SINR and rate (``Link``), power loading, and digital baselines."""
