# @package _global_
# BCI Competition IV 2a: 9 subjects imagine either hand, the feet or the tongue, in 2 sessions
dataset:
  source: moabb
  name: BNCI2014_001
  root: null # MNE's download folder; by default where MNE keeps it
  download: true
  subjects: null
  sessions: null
  runs: null
