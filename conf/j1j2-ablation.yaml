# The paper's J1-J2 ablation, with the split shared batch
extends: j1j2-train
experiment: ablation

scales:
  smoke:
    diagnostics: {extra: [pooled]}
  desk:  # a lattice on which samples hardly repeat, P / N_s = 12, and checkpoints from all of the training
    system: {size: [6, 6]}
    model: {width: 16}
    sampling: {n_samples: 512}
    train: {steps: 400, decay: constant, checkpoint_every: 80, ramp: []}
    evaluation: {n_samples: 16384, length: 32, sweeps: 1}
    diagnostics: {repeats: 8, n_validation: 10240, sweeps: 2, burn_in: 20}
