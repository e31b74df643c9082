"""The replication study: its settings, its stages, and the verdicts on the paper's claims."""
