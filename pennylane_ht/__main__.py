"""``python -m pennylane_ht`` runs the command line."""

import sys

from pennylane_ht.cli.entry_point import main

if __name__ == "__main__":
    sys.exit(main())
