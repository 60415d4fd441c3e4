"""`python -m otfpf_jax` is the `otfpf` command."""

from otfpf_jax._cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
