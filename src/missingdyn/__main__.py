import sys

from missingdyn.cli import main

sys.exit(main())
