"""The second half of a step: taking an observation in."""
