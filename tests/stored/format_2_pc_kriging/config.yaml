inputs:
  a:
    dist: normal
    mean: 0
    std: 1
model:
  formula: a + z / 10
  latent:
    z:
      dist: normal
      mean: 0
      std: 1
failure:
  above: 1.5
method:
  name: denoise
  n: 16
  surrogate: pc_kriging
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
