"""From moments to answers. Arrays only: no names, no pandas, and no other part of the package."""
