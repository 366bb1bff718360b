"""The market designs in use today, compared with the coupled market on the same grid."""
