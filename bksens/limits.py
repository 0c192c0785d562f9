"""The largest inputs accepted. Each is checked before anything of that size is allocated."""

MAX_MEDIATORS = 200
MAX_COVARIATE_COLUMNS = 5_000
MAX_DRAWS = 1_000_000
MAX_SETTINGS = 100_000
MAX_MARGINAL_CONFOUNDERS = 10
# Numbers held for the replicates of one fit: draws x imputations x (mediators + 2)².
MAX_REPLICATE_CELLS = 250_000_000
# Numbers that a fit holds for later benchmarks. Past this, they are found again from the rows.
KEPT_CELLS = 25_000_000
# For data in partitions: the clusters, the bootstrap's sums (buckets x columns² / 2), and the
# moments whose covariance a sandwich sums (mediators² / 2).
MAX_STREAMED_CLUSTERS = 10_000_000
MAX_BUCKET_CELLS = 130_000_000
MAX_STREAMED_PAIRS = 4_000
# The command reads Parquet in partitions once its rows x the columns in use are more than this.
MAX_LOADED_CELLS = 100_000_000
# The paths of a chain of ten mediators.
MAX_PATHS = 1023
