# Table 5 of Pires et al., arXiv 2507.04553, with other data. The config that it extends says where to get them.
extends: ../wind_turbine.yaml
method:
  name: active
  preset: al_spce
  n: 20
  budget: 1000
  emulator: {name: spce, procedure: published, latent: normal, max_degree: 4, q_norms: [1]}
repeats: 15
executor: {workers: 2}
