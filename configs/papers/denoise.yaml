# Figure 2 of Pires et al., hal-04726075: R-S with noise of variance 0, 0.25, 0.5 and 1.
seed: 0
inputs:
  R: {dist: normal, mean: 5, std: 0.8}
  S: {dist: normal, mean: 2, std: 0.6}
model:
  formula: R - S + noise
  latent: {noise: {dist: normal, mean: 0, std: 1}}
failure: {below: 0}
exact_pf: 1.3499e-3  # without the noise
method: {name: denoise}
repeats: 20
sweep:
  model.latent.noise.std: [0, 0.5, 0.7071, 1]
  method.n: [100, 1000, 10000]
executor: {workers: 2}
