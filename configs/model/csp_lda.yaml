# CSP log-variance with linear discriminant analysis
csp_lda:
  family: csp
  band: [8, 32]
  n_filters: 6
  classifier: lda
