"""``python -m gpjc_stream`` is the gpjc command."""

from gpjc_stream._cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
