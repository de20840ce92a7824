# The smallest config that still runs every stage of an ablation.
name: tiny
experiment: ablation
system: {name: tfim, size: [6], field: [0.8, 1.2]}
model: {name: rbm, alpha: 1}
sampling: {n_samples: 32}
update: {name: spring, shift: 1e-3, momentum: 0.5}
train: {steps: 8, learning_rate: 0.02, checkpoint_every: 4}
evaluation: {n_samples: 256, n_fields: 2, length: 8}
diagnostics: {n_checkpoints: 2, repeats: 2, n_validation: 160, shifts: [1e-4, 1e-3, 1e-2]}
