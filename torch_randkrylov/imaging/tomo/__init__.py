"""From scans, sinograms and tables of rays to slices and volumes."""
