"""One reader for every table that a user brings: site lists, loads, arrivals, gains and curves."""
