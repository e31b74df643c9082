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

# Most jobs take seconds, far less than a wait in the queue, so several travel together.
groups:
  - generate_data=truth
  - true_climate=truth
  - exact_linear=truth
  - stated_setups=truth
  - fit_embedding=closure
  - run_closure=closure
  - diagnostics=closure
  - figure=product
  - summary=product
  - verdicts=product
  - agreement=product
  - comparison_table=product
  - gather_sweep=product
  - sweep_maps=product
group-components:
  - truth=6
  - closure=6
  - product=12
