"""From files, and from containers in memory, to datasets whose time dimension is `time`."""
