inputs:
  a:
    dist: normal
    mean: 0
    std: 1
model:
  formula: a + a**2 / 5
failure:
  above: 1.5
method:
  name: akmcs
  surrogate:
    kernel:
      name: AdditiveKernel
      kernels:
      - LinearKernel
      - name: RQKernel
        lengthscale_prior:
          name: GammaPrior
          concentration: 2
          rate: 1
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
