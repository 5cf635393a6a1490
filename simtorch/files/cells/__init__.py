"""``read_cell_table``: a unit cell's states at the carrier, from text tables, arrays or Touchstone files."""
