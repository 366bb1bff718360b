"""The market designs in use today, judged against ours on the same grid."""
