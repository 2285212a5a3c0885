# Curves and scores as CSV files in the run folder, and nowhere else
name: csv
