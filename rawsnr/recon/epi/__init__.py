"""What only EPI needs: ghost correction, the alignment of shots, and frequency drift."""
