"""What a pickle holds, and how those of earlier releases are opened."""
