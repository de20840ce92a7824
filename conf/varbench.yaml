# Fifteen minutes on each of four problems. References and marks are VarBench's (github.com/varbench/varbench).
experiment: varbench
system: {name: j1j2, size: [6, 6]}  # not trained: each problem has its own
varbench:
  minutes: 15
  problems:  # with 100 steps, a phase's start is a percentage of the time
    - label: j1j2-6x6
      system: {name: j1j2, size: [6, 6], sign_rule: marshall}
      reference: -72.548590160286
      marks:
        - {label: RBM, relative_error: 3.4e-2}
        - {label: projected BCS, relative_error: 5.3e-3}
        - {label: "DMRG, D = 2,048", relative_error: 2.4e-3}
        - {label: projected RBM, relative_error: 9.9e-5}
        - {label: RBM+PP, relative_error: 1.9e-5}
      model: {name: pairs, determinants: 1, jastrow: false}
      sampling: {n_samples: 128, burn_in: 4}
      update: {name: auto}
      train:
        learning_rate: 0.02
        warmup: 10
        decay: cosine
        checkpoint_every: 200
        ramp: [{start: 0, symmetry: translations}]
      evaluation: &evaluation {n_samples: 16384, replicas: 2, length: 32, sweeps: 1, burn_in: 16}
      # Larger chunks of determinants can deadlock jaxlib's LAPACK.
      netket: {learning_rate: 0.01, update: {shift: 1e-4, momentum: 0.9}, chunk: 64}
    - label: heisenberg-10x10
      system: {name: heisenberg, size: [10, 10], sign_rule: marshall}
      reference: -268.62107  # quantum Monte Carlo, from Chen and Heyl (2024)
      marks:
        - {label: "RBM, and DMRG at D = 1,024", relative_error: 1.0e-2}
        - {label: RNN, relative_error: 6.2e-4}
        - {label: symmetric RNN, relative_error: 2.3e-4}
      model: {name: gcnn, features: [6, 4, 4], kernels: [9, 3, 3]}
      sampling: {n_samples: 96, burn_in: 4, guided_passes: 8}
      update: {name: march, shift: 3e-3, momentum: 0.9}
      train: {learning_rate: 0.004, warmup: 20, decay: cosine, checkpoint_every: 200}
      evaluation: *evaluation
      netket: {learning_rate: 0.004, update: {shift: 3e-3, momentum: 0.9}, chunk: 16}
    - label: triangular-6x6
      system: {name: heisenberg, lattice: triangular, size: [6, 6], sign_rule: "120"}
      reference: -80.6937689612426
      marks:
        - {label: RBM, relative_error: 1.2e-1}
        - {label: "DMRG, D = 2,048", relative_error: 4.1e-3}
      model: {name: cnn, blocks: 2, channels: 8, head: product}
      sampling: {n_samples: 128, burn_in: 4, guided_passes: 6}
      update: {name: whitened, shift: 5e-4, momentum: 0.9}
      train:
        learning_rate: 0.004
        warmup: 10
        decay: cosine
        checkpoint_every: 200
        ramp: [{start: 50, symmetry: space_group}]
      target: {momentum: [0, 0], irrep: A1}
      evaluation: {n_samples: 8192, replicas: 2, length: 32, sweeps: 1, burn_in: 16}
      netket: {learning_rate: 0.004, update: {shift: 1e-3, momentum: 0.9}, chunk: 256}
    - label: hubbard-4x4
      system: {name: hubbard, size: [4, 4], electrons: [5, 5], u: 8}
      reference: -17.510366694878659
      model: {name: backflow, width: 48, depth: 2}
      sampling: {n_samples: 256, burn_in: 4, guided_passes: 5, power: 1.4}
      update: {name: whitened, shift: 5e-4, momentum: 0.85}
      train:
        learning_rate: 0.012
        warmup: 10
        decay: cosine
        checkpoint_every: 200
        ramp: [{start: 15, symmetry: translations}]
      target: {momentum: [0, 0]}
      evaluation: {n_samples: 131072, replicas: 2, length: 32, sweeps: 1, burn_in: 16}
      netket: {learning_rate: 0.02, update: {shift: 1e-3, momentum: 0.7}, chunk: 512}

scales:
  smoke:
    varbench: {minutes: 0.1}
