"""Does a physician's video raise grades through anaemia and cognition? Chong and others' trial."""

from bksens import BaronKenny, datasets

results = BaronKenny.from_formula(
    "gradesq34 ~ treatment + anemic + wii_total + male + anemic_base_re + hh_total_inc_hun"
    " + hh_elec_re + hh_elec_miss + hh_mother_edu_re + hh_mother_edu_miss + C(class_level)",
    datasets.load_chong(),
    exposure="treatment",
    treated="Physician",
    control="Placebo",
    mediators=["anemic", "wii_total"],
    randomized=True,
).fit(interval="percentile", n_boot=5000, rng=0)

print(results.summary())
print("\nThe robustness values of the estimates, whether or not their intervals cover 0:")
print(results.robustness_value()[["observed", "rv_estimate"]].round(3))
