"""The fast chart: roots are followed at each node, and one count certifies a whole tile."""
