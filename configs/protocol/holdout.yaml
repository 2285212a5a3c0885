# Test once on some sessions or runs, train on the rest, as the BCI competitions do
name: holdout
test_sessions: [] # if both lists are empty, the test set is the last session, or else the last run
test_runs: []
