"""`python -m online_eb` is the `online-eb` command."""

from online_eb.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
