# docs/workflow.md says what to set for your own site.
executor: slurm
jobs: 200
# The most cores that one group of jobs may ask for.
cores: 2
retries: 2
latency-wait: 30
keep-going: true
slurm-status-command: squeue
slurm-init-seconds-before-status-checks: 10

# The stages of one grid point travel together. Points never do: if one job of a group fails,
# Snakemake throws away what the others made.
groups:
  - fit_embedding=closure
  - run_closure=closure
  - diagnostics=closure
