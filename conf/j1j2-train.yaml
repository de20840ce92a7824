# Train the complex ViT on the J1-J2 model, with the symmetry ramp and no sign rule
experiment: train
system: {name: j1j2, size: [4, 4], j2: 0.5, periodic: true, units: pauli}
# With the head at full scale, one of two trial seeds stalled 2e-2 off.
model: {name: vit, patch: 2, depth: 2, width: 24, heads: 4, expansion: 4, head_scale: 0.3}
sampling: {n_samples: 4096}
update: {name: sr, shift: 1e-4}
train:
  steps: 600
  learning_rate: 0.01
  warmup: 100
  decay: cosine
  checkpoint_every: 50
  ramp:
    - {start: 20, symmetry: translations}
    - {start: 150, symmetry: translations_c4}
evaluation: {n_samples: 262144}
diagnostics: {repeats: 10, n_validation: 20000, split_shared_batch: true}

scales:
  smoke:
    model: {depth: 1, width: 8, heads: 2}
    sampling: {n_samples: 256}
    train:
      steps: 30
      warmup: 10
      checkpoint_every: 10
      ramp:
        - {start: 10, symmetry: translations}
        - {start: 20, symmetry: translations_c4, n_samples: 192}
    evaluation: {n_samples: 4096}
    diagnostics: {n_checkpoints: 2, repeats: 3, n_validation: 2000}
  desk:
    sampling: {exchanges: two_bonds}
  paper:
    system: {size: [8, 8]}
    model: {depth: 6, width: 48, heads: 8, head_scale: 1}
    sampling: {n_samples: 8192, sweeps: 6, exchanges: two_bonds}
    train:
      steps: 7200
      checkpoint_every: 100
      ramp:
        - {start: 200, symmetry: translations}
        - {start: 3700, symmetry: translations_c4, n_samples: 6000}
    evaluation: {n_samples: 262144, burn_in: 200}
    diagnostics:
      checkpoints: [900, 1600, 2300, 3000, 3700, 4400, 5100, 5800, 6500, 7200]
      repeats: 20
      n_validation: 100000
      sweeps: 6
      burn_in: 100
    compute: {precision: double}
