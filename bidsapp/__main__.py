"""``python -m bidsapp`` is the ``boldwash`` command."""

from bidsapp.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
