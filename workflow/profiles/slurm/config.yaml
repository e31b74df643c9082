# docs/workflow.md says what to set for your own site.
executor: slurm
jobs: 200
# The most cores that one group of jobs may ask for.
cores: 2
retries: 2
latency-wait: 30
keep-going: true
rerun-incomplete: true
slurm-status-command: squeue
slurm-init-seconds-before-status-checks: 10
