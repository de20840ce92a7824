# The two lowest levels of the J1-J2 model; name a sector with system.sector and target
experiment: train
system: {name: j1j2, size: [4, 4], j2: 0.5, sign_rule: marshall}
model: {name: rbm, alpha: 4}
sampling: {n_samples: 2048, exchanges: two_bonds}
update: {name: auto}
train:
  steps: 250
  learning_rate: 0.02
  ramp: [{start: 0, symmetry: space_group}]
target: {level: 1}

scales:
  smoke:
    system: {size: [4, 2]}
    model: {alpha: 2}
    sampling: {n_samples: 256}
    train: {steps: 40, ramp: [{start: 0, symmetry: translations}]}
    evaluation: {n_samples: 2048}
  paper:
    system: {size: [6, 6]}
