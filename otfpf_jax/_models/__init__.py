"""What the user describes, its validation and its discretisation."""
