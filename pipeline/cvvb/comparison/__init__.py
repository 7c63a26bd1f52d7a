"""What a stored run shows, as numbers: ranking, differences and the evidence for each factor."""
