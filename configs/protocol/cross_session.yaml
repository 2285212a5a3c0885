# Test on each session in turn, train on the subject's other sessions
name: cross_session
