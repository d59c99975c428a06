# Tables 2 and 4 of Pires et al., arXiv 2412.13731: GLaM and SPCE on Latin hypercubes.
# Add method.emulator.procedure=published for the paper's own fits.
seed: 0
method: {name: emulate}
repeats: 30
sweep:
  problem: [rs_stochastic, beam]
  method.emulator.name: [glam, spce]
  method.n: [500, 1000, 5000, 10000, 50000]
executor: {workers: 2}
