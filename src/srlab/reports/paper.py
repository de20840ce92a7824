"""The paper's own numbers, only ever shown labelled as the paper's.

Source: Tak Hur, "Stochastic Reconfiguration as Statistical Filtering for Overparameterized Neural
Quantum States", and the summary data released with it (github.com/takh04/sr_filter).
"""

ABLATION = {  # mean (residual, variance) over ten checkpoints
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

EXACT_REGRESSION = {  # (gap variance, excess risk, its standard error)
    ("noise", "small"): (0.8088, 0.53, 0.08),
    ("noise", "large"): (0.7957, 3.39, 0.73),
    ("state", "small"): (1.9469, 2.53, 0.19),
    ("state", "large"): (0.8161, 1.59, 0.08),
}

CONTINUATION = "a mean of -1.78e-05 per site with the interval [-7.05e-05, 3.50e-05], on 8x8"
COST = "4.00 and 4.04 times SR, and 1.0% for MS-SR over bagged SR, on one H100"

LITERATURE = [  # first author, year, domain, ratios P / N_s, whether they are estimates
    ("Carleo", 2017, "lattice", [0.1], True),
    ("Saito", 2017.5, "lattice", [282 / 1000, 280 / 1000, 680 / 1000], False),
    ("Choo", 2020, "electronic", [860 / 100000], False),
    ("Zen", 2020, "lattice", [8384 / 10000], False),
    ("Hibat-Allah", 2020, "lattice", [8000 / 200, 21000 / 500, 152000 / 500], True),
    ("Pfau", 2020, "electronic", [700000 / 4096], False),
    ("Gutierrez", 2022, "lattice", [1700 / 50000], False),
    ("von Glehn", 2023, "electronic", [1635458 / 4096], False),
    ("Rende", 2024, "lattice", [85400 / 6000, 187100 / 6000, 267720 / 6000, 994700 / 6000], False),
    ("Chen", 2024, "lattice", [1000000 / 10000], False),
    ("Sprague", 2024, "lattice", [67074 / 512, 1203074 / 512, 1264400 / 512], False),
]
