# What `srlab solve` runs: the lowest energy in a given time, with nothing to choose
experiment: solve
system: {name: varbench, problem: J1J2/square_36_P_0.5}

scales:
  smoke:
    system: {problem: J1J2/square_16_P_0.5}
    minutes: 0.2
