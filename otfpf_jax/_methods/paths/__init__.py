"""Methods that work on the whole path of the state at once."""
