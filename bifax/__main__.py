"""`python -m bifax`."""

from bifax.cli import main

raise SystemExit(main())
