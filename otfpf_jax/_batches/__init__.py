"""Many repetitions of a run, in chunks and across devices."""
