# Snakemake reads this by itself. Its usual scheduler starts a solver each time that a job ends,
# which takes longer than many of our jobs do.
scheduler: greedy
# A job that was cut off is run again.
rerun-incomplete: true
