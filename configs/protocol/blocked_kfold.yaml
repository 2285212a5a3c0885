# Contiguous blocks of each session, with a gap around the test block
name: blocked_kfold
n_folds: 10
gap: 1.0
