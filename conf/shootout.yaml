# AutoSR against SR, MS-SR and Optuna-tuned SR, SPRING and MARCH, on five small systems
experiment: shootout
system: {name: tfim, size: [16]}
evaluation: {n_samples: 8192, n_fields: 5, sweeps: 3, burn_in: 30}
search:
  n_trials: 16
  n_seeds: 2
  wave: 4
  learning_rate: [0.005, 0.05]
  shift: [1e-8, 1e-2]
  momentum: [0.7, 0.99]
  max_step: [0.03, 3]
shootout:
  arenas:
    - label: TFIM family
      system: {name: tfim, size: [16], field: [0.8, 1.2]}
      model: &chain_vit {name: vit, patch: 4, depth: 1, width: 16, heads: 4, expansion: 2}
      sampling: &chain_sampling {n_samples: 256, global_flips: true}
      train: &chain_train {steps: 320, learning_rate: 0.02, checkpoint_every: "${.steps}"}
      objective: variance
    - label: critical TFIM
      system: {name: tfim, size: [16], field: 1}
      model: *chain_vit
      sampling: *chain_sampling
      train: *chain_train
    - label: J1-J2
      system: {name: j1j2, size: [4, 4], sign_rule: marshall}
      model: {name: cnn, blocks: 2, channels: 8}
      sampling: {n_samples: 256}
      train: &lattice_train {steps: 320, learning_rate: 0.01, warmup: 20, checkpoint_every: "${.steps}"}
    - label: Shastry-Sutherland
      system: {name: shastry_sutherland, size: [4, 4]}
      model: {name: rbm, alpha: 2}
      sampling: {n_samples: 256}
      train: *lattice_train
    - label: Hubbard ladder
      system: {name: hubbard, size: [4, 2], periodic: false, electrons: [3, 3], u: 8}
      model: {name: backflow, width: 32}
      sampling: {n_samples: 256}
      train: *chain_train

scales:
  smoke:
    evaluation: {n_samples: 1024}
    search: {n_trials: 2}
    shootout:
      seeds: [101, 102]
      arenas:
        - label: critical TFIM
          system: {name: tfim, size: [8], field: 1}
          model: {name: rbm, alpha: 1}
          sampling: {n_samples: 64}
          train: {steps: 20, learning_rate: 0.02}
  paper:  # the paper has no shootout: this is the same one with a thorough search
    evaluation: {n_samples: 131072}
    search: {n_trials: 48}
