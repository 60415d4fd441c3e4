"""Laying the points of a Gaussian mixture anew: a lattice, its transport, and the new kernels."""
