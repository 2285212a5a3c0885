# Test on each subject in turn, train on all the others
name: cross_subject
