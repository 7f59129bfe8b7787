
-- Runs a client's own command.

local called = words[1]:lower()
return timed[called](words, called)
