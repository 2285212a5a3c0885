# @package _global_
# Ma2020: 25 subjects imagine the right hand or elbow, in 15 sessions
defaults:
  - override /task: hand_elbow

dataset:
  source: moabb
  name: Ma2020
  sfreq: 250 # recorded at 1 kHz
  first_session: 1
  root: null # MNE's download folder; by default where MNE keeps it
  download: true
  subjects: null
  sessions: null
  runs: null
