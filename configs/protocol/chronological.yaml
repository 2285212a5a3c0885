# Choose a model on the first half of a subject's trials, test it once on the second
name: chronological
n_folds: 10
