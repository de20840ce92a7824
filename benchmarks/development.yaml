# The arenas on which AutoSR's constants were chosen, beside those of the shootout
extends: shootout
shootout:
  arenas:
    - label: hubbard-4x4
      system: {name: hubbard, size: [4, 4], electrons: [5, 5], u: 8}
      model: {name: backflow, width: 48}
      sampling: {n_samples: 256, burn_in: 4}
      train: &constant {steps: 300, learning_rate: 0.02}
    - label: hubbard-chain
      system: {name: hubbard, size: [10], electrons: [3, 3], u: 8}
      model: {name: backflow, width: 32, depth: 2}
      sampling: &few {n_samples: 128}
      train: {steps: 500, learning_rate: 0.02, warmup: 10, decay: cosine}
    - label: spinless-slater
      system: {factory: "problems:spinless_fermions", args: {size: [4, 4], n: 5, v: 4}}
      model: {factory: "problems:slater_times_rbm"}
      sampling: &usual {n_samples: 256}
      train: *constant
    - label: spinless-backflow
      system: {factory: "problems:spinless_fermions", args: {size: [4, 4], n: 5, v: 2}}
      model: {factory: "problems:random_backflow", args: {width: 24}}
      sampling: *few
      train: &cosine {steps: 400, learning_rate: 0.02, warmup: 10, decay: cosine}
    - label: bosons-mlp
      system: {factory: "problems:bose_hubbard", args: {length: 8, u: 3}}
      model: {factory: "problems:mlp", args: {widths: [32, 32]}}
      sampling: *few
      train: *constant
    - label: kagome-mlp
      system: {name: heisenberg, lattice: kagome, size: [2, 2]}
      model: {factory: "problems:mlp", args: {widths: [48, 48], has_phase: true}}
      sampling: *few
      train: &slower {steps: 600, learning_rate: 0.01, warmup: 10}
    - label: chain-rbm
      system: {name: heisenberg, lattice: chain, size: [14], sign_rule: marshall}
      model: {name: rbm, alpha: 4, complex: false}
      sampling: *few
      train: &slower_cosine {steps: 400, learning_rate: 0.01, warmup: 10, decay: cosine}
    - label: chain-signs-rbm
      system: {name: heisenberg, lattice: chain, size: [14]}
      model: {name: rbm, alpha: 2}
      sampling: *few
      train: *slower
    - label: triangular-cnn
      system: {name: heisenberg, lattice: triangular, size: [3, 6], sign_rule: "120"}
      model: {name: cnn, blocks: 1, channels: 6, head: product}
      sampling: *few
      train: {steps: 300, learning_rate: 0.005, warmup: 10, decay: cosine}
    - label: ising-2d-rbm
      system: {name: tfim, size: [4, 3], field: 3}
      model: {name: rbm, alpha: 4}
      sampling: *few
      train: {steps: 300, learning_rate: 0.01}
    - label: heisenberg-gcnn
      system: {name: heisenberg, size: [6, 6], sign_rule: marshall}
      model: {name: gcnn, features: [4, 4], kernels: [5, 3]}
      sampling: {n_samples: 64, burn_in: 4}
      train: {steps: 300, learning_rate: 0.004, warmup: 10, decay: cosine}
    - label: j1j2-signs-vit
      system: {name: j1j2, size: [4, 4]}
      model: {name: vit, depth: 1, width: 12, heads: 2, expansion: 2, head_scale: 0.3}
      sampling: *few
      train: *slower_cosine
    - label: j1j2-pairs
      system: {name: j1j2, size: [4, 4], sign_rule: marshall}
      model: {name: pairs, determinants: 1}
      sampling: *few
      train: *constant
