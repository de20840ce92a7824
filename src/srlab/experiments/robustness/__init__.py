"""The ablation's sensitivity to K, to the quantile grid and to the source run's shift."""
