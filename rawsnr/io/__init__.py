"""Files in and out. No vendor detail gets past this package."""
