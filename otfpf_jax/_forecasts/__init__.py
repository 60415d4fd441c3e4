"""The first half of a step: carrying a belief from one time to the next."""
