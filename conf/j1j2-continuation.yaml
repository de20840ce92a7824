# SR against MS-SR in seed-paired continuations of one J1-J2 checkpoint
experiment: continuation
system: {name: j1j2, size: [6, 6], j2: 0.5, periodic: true, units: pauli}
model: {name: vit, patch: 2, depth: 2, width: 16, heads: 4, expansion: 4, head_scale: 0.3}
sampling: {n_samples: 512}
update: {name: sr, shift: 1e-4}
train: {steps: 400, learning_rate: 0.01, warmup: 100, checkpoint_every: 80}
continuation: {updates: 80, learning_rate: 0.01, bin_width: 20, variant: algorithm1}
evaluation: {n_samples: 16384, replicas: 2, length: 64, sweeps: 1}

scales:
  smoke:
    system: {size: [4, 4]}
    model: {depth: 1, width: 8, heads: 2}
    sampling: {n_samples: 128}
    train: {steps: 30, warmup: 30}
    continuation: {updates: 8, learning_rate: 0.003, bin_width: 4}
    evaluation: {n_samples: 4096, length: 16, sweeps: 2}
  desk:  # the source is the last state of the desk j1j2-ablation
    sampling: {exchanges: two_bonds}
  paper:
    system: {size: [8, 8]}
    model: {depth: 8, width: 72, heads: 12, head_scale: 1}
    sampling: {n_samples: 8192, sweeps: 6, exchanges: two_bonds}
    train: {steps: 2500, checkpoint_every: 100}
    continuation: {updates: 500, variant: historical}
    evaluation: {n_samples: 8388608, length: 512, burn_in: 200}
    compute: {precision: double}
