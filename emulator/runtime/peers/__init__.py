"""Components behind a socket or a serial port: theirs in our ring, and ours in theirs."""
