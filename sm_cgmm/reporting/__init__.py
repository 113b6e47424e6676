"""Tables, escaping and plots."""
