"""Run the command as ``python -m tucker_ris``."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
