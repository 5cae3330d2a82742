"""`python -m rakempc`."""

from rakempc.experiments.cli import main

raise SystemExit(main())
