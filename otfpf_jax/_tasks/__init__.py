"""What can be done with a filter. Nothing here knows which filter it drives."""
