# Table 4 of Pires et al., arXiv 2507.04553: the SIR epidemic.
extends: al_spce.yaml
problem: sir
method: {n: 100, budget: 2000, emulator: {max_degree: 5}}
