# Train the conditional ViT on the periodic TFIM family
experiment: train
system: {name: tfim, size: [32], field: [0.8, 1.2]}
model: {name: vit, patch: 4, depth: 2, width: 16, heads: 4, expansion: 2}
sampling: {n_samples: 768, samples_per_field: 2, global_flips: true}
update: {name: sr, shift: 1e-4}
train: {steps: 400, learning_rate: 0.005, checkpoint_every: 25}
evaluation: {n_samples: 32768, sweeps: 4}
diagnostics: {n_checkpoints: 5, repeats: 10, n_validation: 10240, sweeps: 4, burn_in: 30}

scales:
  smoke:
    system: {size: [8]}
    model: {patch: 2, depth: 1, width: 8, heads: 2}
    sampling: {n_samples: 128}
    train: {steps: 40, learning_rate: 0.01, checkpoint_every: 20}
    evaluation: {n_samples: 2048, n_fields: 5}
    diagnostics: {n_checkpoints: 2, repeats: 3, n_validation: 1280}
  desk:
    evaluation: {n_samples: 16384}
    diagnostics: {burn_in: 10}  # the chains start in equilibrium
  paper:
    system: {size: [100]}
    model: {depth: 6, width: 72, heads: 12}
    sampling: {n_samples: 12000, global_flips: false}
    train: {steps: 2000, checkpoint_every: 100}
    evaluation: {n_samples: 120000, sweeps: 5, burn_in: 1000}
    diagnostics: {n_checkpoints: 10, repeats: 20, n_validation: 120000, sweeps: 5, burn_in: 100}
    compute: {precision: double}
