inputs:
  a:
    dist: normal
    mean: 0
    std: 1
  b:
    dist: empirical
    values:
    - 0
    - 0.1
    - 0.2
    - 0.4
model:
  formula: a + b + z / 2
  latent:
    z:
      dist: normal
      mean: 0
      std: 1
failure:
  above: 1.5
method:
  name: emulate
  n: 30
  emulator:
    name: gp
    inducing: 6
seed: 0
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
