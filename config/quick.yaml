# yaml-language-server: $schema=../workflow/schemas/config.schema.json
# The same study, small. It shows that everything runs; its verdicts mean little.
targets: [figures, claims, comparison, summaries, sweep]

systems:
  linear:
    train: 600
    test: 400
    climate: {truth_replicates: 16, replicates: 16, length: 40, spinup: 5}
    forecasts:
      single: {starts: 80}
      pathwise: {starts: 16, lead: 10}
    closures:
      auto: {basis: pod, n: 1, m: 0}
    sweep: null

  l96:
    spinup: 5
    train: 60
    test: 60
    climate: {truth_replicates: 4, replicates: 4, length: 20, spinup: 2}
    forecasts:
      single: {starts: 40}
      perturbed: {starts: 40}
      ensemble: {starts: 40}
      narrow: {starts: 40}
      wide: {starts: 40}
      wider: {starts: 40}
    closures:
      markov: {degree: 10}
      memory: {degree: 8}
      ar1: {choose: {noise_steps: [20]}}
      narma: {choose: {m: [1], n: [2], degree: [3]}}
      richer: {choose: {m: [1], n: [2], degree: [2, 3]}}
      auto: {basis: pod, m: 0, neighbours: 0, ridge: 1e-6, noise: white}
      recurrent: null
    sweep: null

  tbh:
    spinup: 2
    train: 300
    test: 100
    climate: {truth_replicates: 4, replicates: 16, length: 40, spinup: 4}
    forecasts:
      single: {starts: 80}
      noisy: {starts: 80}
    closures:
      auto: {basis: pod, m: 0, ridge: 1e-11}
      swept: {replicates: 16}
    sweep: {tau: [0.05, 0.1], m: [10], n: [5, 20]}

  l96_transfer:
    spinup: 5
    train: 60
    test: 40
    climate: {truth_replicates: 4, replicates: 4, length: 20, spinup: 2}
    forecasts:
      single: {starts: 40}
    closures:
      markov: null
      memory: {degree: 6}
      told_eps: null
      told_F: {centres: 60, fitted_to: {F: [8, 9, 11, 12]}}

transfer:
  tested_at: {eps: null, F: [8]}

paper:
  pathwise_eps: [0.01, 1.3]
  convergence_m: [0, 500]
  stated_runs: 4
  repeats: 2

criteria:
  separated_eps: 1.3
