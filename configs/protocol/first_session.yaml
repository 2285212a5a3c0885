# Train on the first session, test on each later one
name: first_session
