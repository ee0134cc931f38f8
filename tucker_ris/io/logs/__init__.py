"""What a bench writes and reads: logs, sweeps and patterns as text."""
