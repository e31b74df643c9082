# yaml-language-server: $schema=../workflow/schemas/config.schema.json
# The paper's study. config/README.md explains every key.
seed: 1905
targets: [figures, claims, comparison, summaries]

systems:
  linear:
    model: linear
    dt: 0.01
    train: 20000
    test: 10000
    history: 7
    score_lead: 2
    climate: {truth_replicates: 256, replicates: 256, length: 250, every: 0.1, max_lag: 10, spinup: 20}
    forecasts:
      single: {starts: 1000, lead: 10, every: 0.1, shared_noise: true}
      pathwise: {starts: 100, lead: 40, every: 0.01, shared_noise: true}
    closures:
      averaging: {basis: averaging, m: 0, n: 0}
      markov: {basis: pod, m: 0, n: 0, ridge: 0, noise: none}
      memory: {basis: pod, m: 500, n: 0, ridge: 0, noise: none}
      auto: {forecasts: [single]}
      swept: {basis: pod, m: 0, n: 0, ridge: 0, noise: none, forecasts: [single], replicates: 64}
    sweep: {closure: swept, eps: [0.1, 1.3], tau: [0.01, 0.1], m: [0, 30, 100], n: [0]}

  l96:
    model: l96
    parameters: {K: 18, J: 20, F: 10, hx: -1, hy: 1, step: 0.001, step_per_eps: 0.064}
    dt: 0.01
    spinup: 20
    train: 1000
    test: 1500
    history: 7
    score_lead: 2
    climate: {truth_replicates: 32, replicates: 32, length: 500, every: 0.05, max_lag: 5, spinup: 20}
    forecasts:
      single: {starts: 1000, lead: 6, every: 0.05}
      perturbed: {starts: 1000, lead: 3, every: 0.25, members: 9, perturbation: 0.15}
      ensemble: {starts: 1000, lead: 3, every: 0.25, members: 9}
      narrow: {starts: 1000, lead: 2, every: 2, members: 9, perturbation: 0.05}
      wide: {starts: 1000, lead: 2, every: 2, members: 9, perturbation: 0.25}
      wider: {starts: 1000, lead: 2, every: 2, members: 9, perturbation: 0.35}
    closures:
      # The last three experiments show how the ranks depend on the size of the perturbation.
      wilks: &wilks {basis: polynomial, degree: 5, m: 0, n: 0, noise: none, forecasts: &ranks [single, perturbed, narrow, wide, wider]}
      markov: &markov {<<: *wilks, basis: hermite, degree: 50, ridge: 1e-6, pooled: false, forecasts: [single, perturbed]}
      memory: {<<: *markov, n: 1, forecasts: *ranks}
      neighbours: {basis: hermite, degree: 3, m: 0, n: 1, neighbours: 1, noise: none, forecasts: [single], replicates: 8}
      history: {basis: pod, m: 125, n: 125, sparse: true, noise: none, forecasts: [single], replicates: 8}
      # The baselines get the best of the listed settings, by held-out ensembles.
      ar1:
        {<<: *wilks, noise: ar1, forecasts: &ensembles [single, perturbed, ensemble], choose: {noise_steps: [1, 2, 5, 10, 20, 40, 100, 400]}}
      narma:
        {basis: narma, noise: white, forecasts: *ensembles, choose: {m: [1, 0, 2, 3, 5], n: [2, 1, 4, 9, 20, 35, 60, 100], degree: [3, 1, 5]}}
      richer:
        {basis: hermite, total_degree: true, noise: white, forecasts: *ensembles, choose: {m: [1, 0, 2, 3, 4, 5], n: [2, 1, 3, 4], degree: [4, 2, 3, 5]}}
      auto: {forecasts: *ensembles}
      recurrent: {basis: recurrent, forecasts: [single], replicates: 8}
      swept: {basis: pod, m: 0, n: 0, noise: none, forecasts: [single], starts: 300, replicates: 8}
    sweep: {closure: swept, eps: [0.5], tau: [0.01, 0.05], m: [0, 8], n: [0, 2, 8]}

  tbh:
    model: tbh
    parameters: {modes: 50, beta: 10, step: 0.001}
    dt: 0.01
    spinup: 10
    train: 10000
    test: 2000
    history: 8
    score_lead: 0.5
    climate: {truth_replicates: 64, replicates: 256, length: 400, every: 0.1, max_lag: 4, spinup: 20}
    forecasts:
      single: {starts: 1000, lead: 3, every: 0.1}
      noisy: {starts: 1000, lead: 3, every: 0.1, noise: true} # the paper's closure has its noise
    closures:
      # One regression for each of Re u2, Im u2, Re F and Im F, on the same part of u1.
      memory: &paper {basis: pod, m: 200, n: 200, first_lag: 1, pairs: [0, 1, 0, 1], ridge: 1e-5, noise: white, noisy: [2, 3]}
      coarse: {<<: *paper, m: 20, n: 20, tau: 0.1}
      interpolated: {<<: *paper, m: 20, n: 20, tau: 0.1, stepper: interpolated}
      short: {<<: *paper, m: 20, n: 20}
      noiseless: {<<: *paper, noise: none, noisy: null, forecasts: [single], replicates: 32}
      auto: {forecasts: [single]}
      swept: {<<: *paper, forecasts: [single], replicates: 64}
    sweep: {closure: swept, tau: [0.01, 0.1], m: [20], n: [5, 20, 80]}

  # Lorenz-96 again, with shorter runs, for the target `transfer`.
  l96_transfer:
    model: l96
    parameters: {K: 18, J: 20, F: 10, hx: -1, hy: 1, step: 0.001, step_per_eps: 0.064}
    eps: 0.5
    dt: 0.01
    spinup: 20
    train: 1000
    test: 750
    history: 7
    score_lead: 1
    climate: {truth_replicates: 16, replicates: 16, length: 250, every: 0.05, max_lag: 5, spinup: 20}
    forecasts:
      single: {starts: 500, lead: 4, every: 0.05}
    closures:
      wilks: &plain {basis: polynomial, degree: 5, m: 0, n: 0, noise: none}
      markov: &hermite {<<: *plain, basis: hermite, degree: 50, ridge: 1e-6, pooled: false}
      memory: {<<: *hermite, n: 1}
      # A kernel on the z of `memory` and the value. Four values cannot fix a polynomial of high degree.
      told_eps: &told {basis: kernel, width: 1, ridge: 1e-8, centres: 200, m: 0, n: 1, input_lags: 0, noise: none, fitted_to: {eps: [0.125, 0.25, 0.5, 0.75]}}
      told_F: {<<: *told, fitted_to: {F: [8, 10, 12, 14]}}

transfer:
  system: l96_transfer
  refitted: memory
  tested_at:
    eps: [0.0625, 0.125, 0.18, 0.25, 0.35, 0.75, 1]
    F: [6, 8, 9, 11, 12, 14, 17]

paper:
  linear_small_eps: 0.01
  linear_large_eps: 1.3
  pathwise_eps: [0.01, 0.02, 0.05, 0.1, 0.3, 1.3]
  convergence_m: [0, 30, 100, 250, 500]
  l96_small_eps: 1/128
  l96_large_eps: 0.5
  stated_step: 0.001
  stated_runs: 20
  repeats: 5

criteria:
  # A statistic is reproduced if its largest error is within the tolerance or, where that is
  # larger, within the noise floor: the gap that two true runs as long as the training record
  # exceed one time in twenty. The paper could not have seen anything smaller.
  correlation: 0.05 # of the variance; about the width of a printed line
  pdf: 0.05 # of the peak
  waves: 0.10 # of the peak, since the points are few and drawn as markers
  scatter: 0.15 # total variation: the share of points that lie in the wrong place
  # "Nearly of order eps": the slope of log E_sup against log eps, where scales are separated.
  pathwise_slope: 0.75
  separated_eps: 0.1
  # "Vanishes": a fifth of the tolerance, for the exact error at the longest memory.
  vanishing: 0.01
  # Ratios of RMSE. "Slightly better" or "better" asks only for a ratio under 1.
  clear_gain: 0.10 # "significant improvement"
  negligible: 0.05 # "no meaningful improvement"
  comparable: 0.10 # "comparable results"
  # Rank histograms, as multiples of a flat one's height.
  flat: 0.3 # no bin further than this from flat
  u_shaped: 1.5 # the end bins at least this high
  # A set-up runs if four runs in five finish.
  blow_ups: 0.2
