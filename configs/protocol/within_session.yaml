# MOABB's shuffled, stratified folds inside each session
name: within_session
n_folds: 5
