# The paper's J1-J2 ablation, with the split shared batch
extends: j1j2-train
experiment: ablation
diagnostics:
  extra: [pooled]

scales:
  paper:
    diagnostics: {extra: []}
