# Exact gap and excess risk of an RBM and a ViT, at matched noise and in a matched state
experiment: exact_regression
system: {name: j1j2, size: [4, 4], j2: 0.5, graph: legacy_nnn_open_x, units: spin, sector: full}
model: {name: vit, patch: 2, depth: 2, width: 12, heads: 4, expansion: 4}
sampling: {n_samples: 1024, n_chains: 16}
update: {name: sr, shift: 1e-3}
# Five times the paper's rate for a fifth of its steps: the same imaginary time.
train: {steps: 120, learning_rate: 5e-3, checkpoint_every: 40}
exact_regression:
  small_model: {name: rbm, alpha: 1}
  n_seeds: 5
  # The ViT trains on, through `train`'s checkpoints and these, only while its gap is out of the RBM's range.
  large_checkpoints: [2, 240, 360, 480]
  # The RBM is nearly uniform for as long as it stays in the ViT's sector, so the ViT is the one to freeze.
  frozen_model: large
  frozen_step: 20
  cutoff: 1e-10
  cutoff_floor: 1
  noise_batches: 40
  state_batches: 10

scales:
  smoke:
    system: {size: [4, 2]}
    model: {depth: 1, width: 8, heads: 2}
    sampling: {n_samples: 64}
    train: {steps: 60, learning_rate: 2e-2, checkpoint_every: 20}
    exact_regression: {n_seeds: 2, large_checkpoints: [2], frozen_step: 4, noise_batches: 5, state_batches: 5}
  paper:
    model: {width: 24}
    sampling: {n_samples: 4096}
    train: {steps: 600, learning_rate: 1e-3, checkpoint_every: 10}
    exact_regression:
      small_model: {alpha: 2}
      large_checkpoints: [10, 20, 30, 40, 50]
      frozen_step: 100
      noise_batches: 100
    compute: {precision: double}
