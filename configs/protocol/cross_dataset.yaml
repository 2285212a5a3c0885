# Test on each dataset's subjects in turn, train on all the other datasets
name: cross_dataset
