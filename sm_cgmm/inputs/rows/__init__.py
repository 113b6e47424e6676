"""What the user says of the rows: their labels, weights, fixed effects and panel."""
