# @package _global_
# Weibo2014: 10 subjects imagine the left hand, the right hand or both
defaults:
  - override /task: left_right_both

dataset:
  source: moabb
  name: Weibo2014
  root: null # MNE's download folder; by default where MNE keeps it
  download: true
  subjects: null
  sessions: null
  runs: null
