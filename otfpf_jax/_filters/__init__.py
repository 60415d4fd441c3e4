"""The public filters. Each is a choice of parts."""
