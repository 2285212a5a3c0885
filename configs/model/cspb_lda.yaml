# CSP with a delayed copy of the signal, in one or two bands chosen for each subject, with LDA
cspb_lda:
  family: cspb
  bands: [[8, 12], [16, 24], [16, 30], [30, 35]]
  delays: [0.015, 0.03, 0.06, 0.125]
  n_filters: 6
  window: null
  segment: null
  feedback: null
  decide_on: segment
