"""Pure decisions: events and the time go in, commands come out. No Ray, no threads, no clock."""
