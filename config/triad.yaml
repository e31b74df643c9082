# yaml-language-server: $schema=../workflow/schemas/config.schema.json
# Your own simulator. In a checkout: missingdyn reproduce --configfile config/triad.yaml
targets: [summaries, sweep]
swept: [triad]

systems:
  triad:
    model: config/triad.py
    parameters: {coupling: 1.0}
    eps: 0.5
    dt: 0.05
    spinup: 10
    train: 5000
    test: 2000
    history: 2
    score_lead: 0.5
    climate: {truth_replicates: 16, replicates: 32, length: 500, every: 0.1, max_lag: 6, spinup: 10}
    forecasts:
      single: {starts: 1000, lead: 3, every: 0.05}
      ensemble: {starts: 1000, lead: 1, every: 0.25, members: 9}
    closures:
      markov: {basis: pod, m: 0, n: 0, noise: white}
      memory: {basis: pod, m: 0, n: 1, noise: white}
    sweep:
      closure: memory
      eps: [0.1, 0.5]
      coupling: [0.5, 1.0]
      tested_at: {eps: [0.1, 0.25, 0.5]}
