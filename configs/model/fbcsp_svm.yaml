# Filter-bank CSP, features chosen by mutual information, with a support vector machine
fbcsp_svm:
  family: fbcsp
  bands: [[4, 8], [8, 12], [12, 16], [16, 20], [20, 24], [24, 28], [28, 32], [32, 36], [36, 40]]
  n_pairs: 2
  n_features: 8
  tikhonov: 0.01
  kernel: gaussian
  c: 1.0
