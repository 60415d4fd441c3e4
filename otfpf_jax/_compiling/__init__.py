"""Compiling programs for calls from the host: soon, seldom, and once for many processes."""
