"""The paper's means over ten checkpoints, from the summary released with it (github.com/takh04/sr_filter)."""

ABLATION = {  # (residual, variance)
    "tfim": {
        "sr": (0.011164, 0.002434),
        "bagged": (0.009333, 0.000613),
        "bagged_tuned": (0.006166, 0.001244),
        "shared_uniform": (0.009287, 0.003622),
        "shared_stacked": (0.009092, 0.003099),
        "independent_uniform": (0.006874, 0.001210),
        "mssr": (0.006802, 0.001389),
    },
    "j1j2": {
        "sr": (4.783, 1.102),
        "bagged": (3.979, 0.281),
        "bagged_tuned": (3.918, 0.225),
        "shared_uniform": (4.856, 1.053),
        "shared_stacked": (4.648, 0.887),
        "independent_uniform": (4.123, 0.336),
        "mssr": (4.128, 0.373),
    },
}
