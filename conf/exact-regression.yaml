# Exact gap and excess risk of an RBM and a ViT, at matched noise and in a matched state
experiment: exact_regression
system: {name: j1j2, size: [4, 4], j2: 0.5, graph: legacy_nnn_open_x, units: spin, sector: full}
model: {name: vit, patch: 2, depth: 2, width: 12, heads: 4, expansion: 4, head_scale: 0.3}
sampling: {n_samples: 1024}
update: {name: sr, shift: 1e-3}
train: {steps: 500, learning_rate: 1e-3, checkpoint_every: 50}
exact_regression:
  small_model: {name: rbm, alpha: 1}
  large_checkpoints: [10, 100, 200]
  frozen_step: 150
  noise_batches: 40
  state_batches: 10

scales:
  smoke:
    system: {size: [4, 2]}
    model: {depth: 1, width: 8, heads: 2}
    sampling: {n_samples: 64}
    train: {steps: 40, checkpoint_every: 20}
    exact_regression: {large_checkpoints: [10], frozen_step: 20, noise_batches: 5, state_batches: 5}
  paper:
    model: {width: 24, head_scale: 1}
    sampling: {n_samples: 4096}
    train: {checkpoint_every: 10}
    exact_regression:
      small_model: {alpha: 2}
      large_checkpoints: [10, 20, 30, 40, 50]
      noise_batches: 100
    compute: {precision: double}
