"""Parameters per sample in the literature, as compiled by the paper's author for its first figure."""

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
