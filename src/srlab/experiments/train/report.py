from srlab.reports import training

SECTIONS = [training.endpoint_findings, training.curve, training.endpoint]
