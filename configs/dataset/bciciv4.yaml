# @package _global_
# BCI Competition IV, dataset 4: human ECoG with five fingers, from your own download
defaults:
  - override /task: trajectory
  - override /model: pls
  - override /protocol: blocked_kfold
  - override /preprocess: ecog_bimanual

dataset:
  source: bciciv4
  name: bciciv4
  root: null  # the folder with sub1_comp.mat
  subjects: null
  sessions: null  # train, test
  runs: null
  scale: 1.0
