# The columns that Pires et al., arXiv 2507.04553, set beside AL-SPCE: a design made in advance, and Monte Carlo.
seed: 0
repeats: 15
sweep:
  problem: [rs_stochastic, sir]
  method: [{name: emulate, emulator: spce}, {name: mcs}]
  method.n: [50, 100, 250, 500, 1000, 1500, 2000]
executor: {workers: 2}
