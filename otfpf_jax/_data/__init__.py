"""Observation records and their times."""
