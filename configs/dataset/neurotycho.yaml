# @package _global_
# NeuroTycho food tracking: monkey ECoG with both wrists, from your own download
defaults:
  - override /task: trajectory
  - override /model: pls
  - override /protocol: blocked_kfold
  - override /preprocess: ecog_bimanual

dataset:
  source: neurotycho
  name: neurotycho
  root: null  # one session's folder, or a folder of them
  subjects: null
  sessions: null
  runs: null
  scale: 1.0
  markers: [LSHO, LELB, LWRI, RSHO, RELB, RWRI]  # in the order in which MotionData lists them
  bad_channels: []  # channel numbers; the files of these channels may be missing

preprocess:
  mains: 50
