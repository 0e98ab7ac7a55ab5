"""`python -m jaxmc` is the `jaxmc` command."""

from jaxmc.batch.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
