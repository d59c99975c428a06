problem: beam
inputs:
  p:
    dist: lognormal
    mean: 10000.0
    std: 2000.0
  L:
    dist: lognormal
    mean: 5.0
    std: 0.05
  b:
    dist: lognormal
    mean: 0.15
    std: 0.0075
  h:
    dist: lognormal
    mean: 0.3
    std: 0.015
model:
  formula: 5 * p * L**4 / (32 * E * b * h**3)
  latent:
    E:
      dist: lognormal
      mean: 30000000000.0
      std: 4500000000.0
failure:
  above: 0.012
method:
  name: emulate
  n: 60
  emulator: glam
seed: 2
device: cpu
provenance:
  format: 1
  versions:
    torchrel: 0.1.0
    python: 3.11.7
    torch: 2.13.0+cpu
    numpy: 2.4.6
    scipy: 1.17.1
  table_sha256: null
