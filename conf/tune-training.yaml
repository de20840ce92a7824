# Search a rule's learning rate, shift and momentum with Optuna
extends: tfim-train
experiment: tune_training
system: {size: [16]}
model: {depth: 1, width: 16}
sampling: {n_samples: 256}
update: {name: spring}
train: {steps: 200, learning_rate: 0.02, checkpoint_every: 100}
search: {n_trials: 16, objective: variance}

scales:
  smoke:
    system: {size: [8]}
    model: {width: 8}
    sampling: {n_samples: 128}
    train: {steps: 20}
    search: {n_trials: 6, wave: 3}
  paper:
    system: {size: [100]}
    model: {depth: 6, width: 72}
    sampling: {n_samples: 12000}
    train: {steps: 2000, learning_rate: 0.005}
    search: {n_trials: 32}
