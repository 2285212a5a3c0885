# @package _global_
# Any other motor-imagery dataset of MOABB, named by dataset.name
dataset:
  source: moabb
  name: ???
  options: {} # keywords of MOABB's class
  sfreq: null
  root: null # MNE's download folder; by default where MNE keeps it
  download: true
  subjects: null
  sessions: null
  runs: null
