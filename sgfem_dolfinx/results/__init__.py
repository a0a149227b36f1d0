"""What a run hands out and stores."""
