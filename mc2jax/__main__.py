"""`python -m mc2jax` is the `mc2jax` command."""

from mc2jax.cli import run

if __name__ == "__main__":
    run()
