"""Drawing with Matplotlib: the look that every figure shares."""
