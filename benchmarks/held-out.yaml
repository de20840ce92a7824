# Arenas that had no part in choosing AutoSR's constants
extends: shootout
shootout:
  arenas:
    - label: spin-1 chain
      system: {factory: "problems:spin_one_chain", args: {length: 8}}
      model: {factory: "problems:mlp", args: {widths: [48, 24]}}
      sampling: &few {n_samples: 128}
      train: {steps: 400, learning_rate: 0.01, checkpoint_every: "${.steps}"}
    - label: Hubbard chain
      system: {name: hubbard, size: [8], periodic: false, electrons: [3, 3], u: 4}
      model: {factory: "problems:random_backflow", args: {width: 24}}
      sampling: *few
      train: &cosine {steps: 400, learning_rate: 0.02, warmup: 10, decay: cosine, checkpoint_every: "${.steps}"}
    - label: triangular, no sign rule
      system: {name: heisenberg, lattice: triangular, size: [4, 3]}
      model: {name: rbm, alpha: 3}
      sampling: *few
      train: &constant {steps: 400, learning_rate: 0.01, warmup: 10, checkpoint_every: "${.steps}"}
    - label: paramagnetic TFIM
      system: {name: tfim, size: [12], field: 1.2, periodic: false}
      model: {name: cnn, blocks: 1, channels: 8, head: product}
      sampling: *few
      train: *cosine
    - label: J1-J2 ladder
      system: {name: j1j2, size: [6, 2], j2: 0.3, sign_rule: marshall}
      model: {name: vit, depth: 1, width: 12, heads: 2, expansion: 2}
      sampling: *few
      train: *constant
