"""What a filter knows of the state: between steps, and between a forecast and its update."""
