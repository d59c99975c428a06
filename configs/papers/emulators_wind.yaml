# The wind turbine of Pires et al., arXiv 2412.13731, on random subsets of other data.
# The config that it extends says where to get them.
extends: ../wind_turbine.yaml
repeats: 30
sweep:
  method.emulator: [glam, spce]
  method.n: [100, 250, 500, 1000]
executor: {workers: 2}
