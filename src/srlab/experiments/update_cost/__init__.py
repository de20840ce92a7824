"""The cost of one update of SR, bagged SR and MS-SR, on paired draws at a fixed checkpoint."""
