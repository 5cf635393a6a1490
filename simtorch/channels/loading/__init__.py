"""``load_channel``: a user's file, checked and brought to ``[realization, subcarrier, user, port]``."""
