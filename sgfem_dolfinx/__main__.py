"""`python -m sgfem_dolfinx` is the `sgfem` command."""

from .cli import main

raise SystemExit(main())
