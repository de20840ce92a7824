# SR, SPRING and smoothed MS-SR against the full-summation update, step by step
experiment: update_tracking
system: {name: j1j2, size: [6, 2]}
update: {name: sr, shift: 1e-4}
train: {steps: 20}
update_tracking:
  systems:
    - {name: tfim, size: [6, 2], j: -1}
    - {name: j1j2, size: "${..0.size}"}  # the size of the first
    - {name: shastry_sutherland, size: "${..0.size}"}
  models:
    - {name: rbm, alpha: 2, complex: true}
    - {name: rbm, alpha: 4, complex: true}
    - {name: vit, depth: 1, width: 8, heads: 2, head_scale: 0.3, complex: true}
  n_samples: [256]
  sweeps:
    - {learning_rate: 0.01, seeds: [0]}
    - {learning_rate: 0.005, seeds: [0, 1]}

scales:
  smoke:
    train: {steps: 4}
    update_tracking:
      systems: [{name: tfim, size: [4, 2], j: -1}, {name: j1j2, size: [4, 2]}]
      models: [{name: rbm, alpha: 2}]
      n_samples: [64]
      sweeps: [{learning_rate: 0.01, seeds: [0, 1]}]
  desk:
    sampling: &authors {sweeps: 6, exchanges: two_bonds}
    update_tracking: {momentum: 0.8}
  paper:
    sampling: *authors
    train: {steps: 100}
    update_tracking:
      momentum: 0.8
      models:
        - {name: rbm, alpha: 2, complex: true}
        - {name: rbm, alpha: 4, complex: true}
        - {name: vit, depth: 1, width: 16, heads: 4, complex: true}
      systems:
        - {name: tfim, size: [4, 4], j: -1}
        - {name: j1j2, size: "${..0.size}"}
        - {name: shastry_sutherland, size: "${..0.size}"}
      n_samples: [512, 1024, 2048]
      sweeps:
        - {learning_rate: 0.01, seeds: [0, 1]}
        - {learning_rate: 0.005, seeds: [0, 1, 2]}
    compute: {precision: double}
