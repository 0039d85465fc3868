"""What every layer uses: tensors, spaces, checks and warnings."""
