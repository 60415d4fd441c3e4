"""Random effects: parameters that differ between the records of one population."""
