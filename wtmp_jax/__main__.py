"""`python -m wtmp_jax` is the `wtmp` command."""

from .cli import script

if __name__ == "__main__":
    script()
