"""Matrix kernels and their derivatives. Nothing here knows of time or of models."""
