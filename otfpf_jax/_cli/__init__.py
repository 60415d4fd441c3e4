"""The `otfpf` command: files, tables and figures around the public API."""
