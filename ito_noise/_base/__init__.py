"""What everything else stands on: errors and argument checks, types, progress, and torch's private interfaces."""
