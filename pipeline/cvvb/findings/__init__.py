"""What a run shows, as numbers. `plots` draws them and `page` puts them into words."""
