"""Why a kernel returned. After any status but FINISHED, mend the cause and call it again."""

FINISHED = 0
PAUSED = 1  # so that Python can empty the event log, or notice Ctrl-C
NEEDS_ROOM = 2  # for particles, or events in the queue or the log
NEEDS_PAIRS = 3  # room in the lists of pairs
BLEW_UP = 4
GAVE_UP = 5  # skipping steps, between two of them
