# Test on each trial in turn, train on the session's others
name: leave_one_out
