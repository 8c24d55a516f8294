"""What every layer needs: threads, checks and the saved format."""
