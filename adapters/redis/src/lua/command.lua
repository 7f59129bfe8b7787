
-- Runs a client's own command.

local called = words[1]:lower()
return objection_to_lex(words, called) or (timed[called] or plainly)(words, called)
