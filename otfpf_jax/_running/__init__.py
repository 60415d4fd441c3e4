"""Filtering, smoothing and simulating. Nothing here knows which filter it drives."""
