"""What every layer needs: errors, limits, options, progress, seeds, compilation and storage."""
