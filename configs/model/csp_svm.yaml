# CSP log-variance with a support vector machine
csp_svm:
  family: csp
  band: [8, 32]
  n_filters: 6
  classifier: svm
  kernel: gaussian
  c: 1.0
  window: null
  segment: null
  feedback: null
  decide_on: segment
