# CSP log-variance with linear discriminant analysis
csp_lda:
  family: csp
  band: [8, 32]
  n_filters: 6
  classifier: lda
  kernel: gaussian
  c: 1.0
  window: null
  segment: null
  feedback: null
  decide_on: segment
