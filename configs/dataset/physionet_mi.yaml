# @package _global_
# PhysioNet: 109 subjects imagine the left fist, the right fist, both fists or the feet
dataset:
  source: physionet
  name: PhysionetMI
  movement: imagined # or executed
  sfreq: 160 # a few subjects were recorded at 128 Hz
  root: null # MNE's download folder; by default where MNE keeps it
  download: true
  subjects: null
  sessions: null
  runs: null
