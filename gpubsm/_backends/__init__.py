"""Where gains are computed: `numpy`, `cpu` or `cuda`, each behind `base.Backend`."""
