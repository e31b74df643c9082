"""`python -m missingdyn` is the command `missingdyn`."""

import sys

from missingdyn.cli import main

sys.exit(main())
