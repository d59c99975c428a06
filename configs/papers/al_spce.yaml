# Table 2 of Pires et al., arXiv 2507.04553: AL-SPCE as published, on the stochastic R-S problem.
# With --out, the table's rows are among those of curves.csv.
seed: 0
problem: rs_stochastic
method:
  name: active
  preset: al_spce
  n: 20
  budget: 1000
  emulator: {name: spce, procedure: published, latent: normal, max_degree: 4, q_norms: [1]}
repeats: 15
executor: {workers: 2}
