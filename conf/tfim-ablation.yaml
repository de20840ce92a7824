# The paper's TFIM study: train, sweep the shift, tune it and ablate MS-SR
extends: tfim-train
experiment: ablation
diagnostics:
  extra: [pooled]

scales:
  paper:
    diagnostics: {extra: []}
