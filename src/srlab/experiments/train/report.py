from srlab.experiments.page import training

SECTIONS = [training.endpoint_findings, training.curve, training.endpoint]
