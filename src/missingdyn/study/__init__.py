"""The replication study: its settings, its stages, and the verdicts on the paper's claims."""

import gc

# Most jobs spend longer importing than working, and a fifth of that went on collecting garbage.
gc.set_threshold(100_000)
