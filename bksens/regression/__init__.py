"""A design's rows and weights -> the sample's moments."""
