"""The constants on which a seed's numbers depend. Changing one changes published results.

Most look like tuning for the cache or for memory. But random streams are keyed by the batch and the
block that they serve, so each size below decides which unit gets which random number.
"""

# The bootstrap has a stream for each batch of draws and each block of this many units.
BLOCK_UNITS = 1024
# Within a block, one call to the generator fills this many counts.
COUNT_CELLS = 1 << 16
# A batch has this many draws, or fewer where their Gram matrices would pass the cells.
BATCH_DRAWS, BATCH_CELLS = 1024, 1 << 22
# The same under a link, where a batch also holds each draw's count of every row.
LINK_BATCH_DRAWS, LINK_BATCH_CELLS = 1024, 1 << 21

# The stream that assigns units to buckets. No batch starts at so late a draw.
BUCKET_STREAM = 1_000_000
# Data in partitions has as many buckets as have sums that fit in the cells, within these limits.
FEWEST_BUCKETS, MOST_BUCKETS, BUCKET_CELLS = 1_000, 10_000, 25_000_000
# Past twice this many distinct values, its percentiles and knots come from this many bins.
BINS = 10_000

# Up to this many units and numbers, HC3 and the jackknife have a replicate for every unit.
JACKKNIFE_UNITS, JACKKNIFE_CELLS = 10_000, 42_000_000

# A whole root for 125 targets gives 16,000 steps, which fill 2 GB, so wider Systems are sketched.
# Effects depend little on the pairs of covariates, so a System with covariates is sketched sooner.
WHOLE_TARGETS, WHOLE_TARGETS_WITH_COVARIATES = 125, 60
# A sketch keeps this many slopes exact, and stands in for the rest with this many normal draws.
EXACT_SLOPES, SKETCH_DRAWS = 1000, 400
# It draws for one block of units at a time. A block has the units whose influence fills the first
# number of cells, but at least the given count, unless that would pass the second number of cells.
INFLUENCE_CELLS, INFLUENCE_UNITS, MOST_INFLUENCE_CELLS = 1 << 17, 512, 1 << 22
