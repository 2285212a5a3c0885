# Shuffled, stratified folds inside each session, repeated
name: repeated_kfold
n_folds: 10
n_repeats: 10
