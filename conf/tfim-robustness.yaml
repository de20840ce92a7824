# The TFIM ablation at other K, quantile grids and training shifts
extends: tfim-ablation
experiment: robustness
