"""The part of the EPI ghost that one straight line for all channels leaves."""
