# The J1-J2 model's magnetic peaks and its singlet and triplet gaps; `make phase-diagram` scans system.j2
experiment: train
system: {name: j1j2, size: [4, 4], j2: 0.5, sign_rule: marshall}
model: {name: rbm, alpha: 2}
sampling: {n_samples: 1024, exchanges: two_bonds}
update: {name: auto}
train:
  steps: 200
  learning_rate: 0.02
  checkpoint_every: 100
  ramp: [{start: 0, symmetry: space_group, spin_inversion: true}]
gaps:
  - {name: singlet, target: {spin_inversion: 1, total_spin: 0, level: 1}}
  - {name: triplet, system: {sector: 1}}
evaluation:
  n_samples: 32768
  observable_samples: 524288  # the Neel peak is tiny in the stripe phase
  observables: [structure_factor, spin_correlations, total_spin, dimer_order]

scales:
  smoke:
    system: {size: [4, 2]}
    sampling: {n_samples: 256}
    train: {steps: 40, ramp: [{start: 0, symmetry: translations, spin_inversion: true}]}
    evaluation: {n_samples: 2048, observable_samples: null}
  paper:
    system: {size: [6, 6]}
    evaluation: {observable_samples: null}
    gaps:  # beyond exact diagonalisation, a state needs all of its quantum numbers to be as accurate as the ground state
      - {name: B1 singlet, target: {momentum: [0, 0], irrep: B1, spin_inversion: 1}}
      - {name: triplet, system: {sector: 1}}
