"""What users save: nets, MATPOWER cases, tables, times and profiles."""
