from srlab.experiments.page import levels, observables, training

SECTIONS = [
    training.endpoint_findings,
    levels.section,
    observables.section,
    training.curve,
    training.endpoint,
]
